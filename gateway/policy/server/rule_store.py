"""The rules that the policy service keeps."""

import asyncio
import json
from collections.abc import Callable, Collection, Iterable, Sequence

from gateway.database.records import RuleRecord, RuleRecords
from gateway.policy.model.rules import Hiding, Rule, Settings


class RuleStore:
    """The rules of all exports, in memory and in the database."""

    def __init__(self, database: RuleRecords, on_change: Callable[[Iterable[Rule]], None]) -> None:
        self.rules: tuple[Rule, ...] = ()
        self._database = database
        self._on_change = on_change
        self._stored: list[RuleRecord] = []
        self._mutex = asyncio.Lock()

    async def load(self, _: object = None) -> None:
        async with self._mutex:
            self._take(await self._database.rules())

    async def change(self, edit: Callable[[Sequence[Rule]], Collection[Rule]]) -> None:
        """Replace the rules by what `edit` makes of them. They are stored before they count.

        `edit` runs again if another policy service has changed them first.
        """
        async with self._mutex:
            while set(rules := edit(self.rules)) != set(self.rules):
                records = list(map(_record, rules))
                if await self._database.store_rules(records, instead_of=self._stored):
                    self._take(records)
                    return
                self._take(await self._database.rules())

    def _take(self, records: list[RuleRecord]) -> None:
        self._stored = records
        self.rules = tuple(sorted(map(_rule, records), key=lambda rule: rule.key))
        self._on_change(self.rules)


def _record(rule: Rule) -> RuleRecord:
    settings = rule.settings._asdict()
    if hide := rule.settings.hide:
        settings["hide"] = {"attributes": hide.names, "excepted": sorted(hide.excepted)}
    return RuleRecord(
        rule.path, rule.file_id, rule.is_missing, rule.filehandle, json.dumps(settings)
    )


def _rule(record: RuleRecord) -> Rule:
    stored = json.loads(record.settings)
    hide, globs = stored["hide"], stored["uncacheable_files"]
    settings = Settings(
        stored["abe"],
        hide and Hiding.of(hide["attributes"], hide["excepted"]),
        stored["offline"],
        None if globs is None else tuple(globs),
    )
    return Rule(record.path, settings, record.file_id, record.is_missing, record.filehandle)
