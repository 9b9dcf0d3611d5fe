"""The rules that the policy service keeps."""

import json
from collections.abc import Callable, Iterable, Mapping

from gateway.database.records import RuleRecord, RuleRecords
from gateway.policy.rules import Hiding, Rule, Settings


class RuleBook:
    def __init__(self, database: RuleRecords, on_change: Callable[[Iterable[Rule]], None]) -> None:
        self.rules: Mapping[str, Rule] = {}
        self._database = database
        self._on_change = on_change

    async def load(self) -> None:
        self._take({record.path: _rule(record) for record in await self._database.rules()})

    async def become(self, rules: Mapping[str, Rule]) -> None:
        """They are stored before they are in force. One caller at a time."""
        stored = [_record(rule) for path, rule in rules.items() if rule != self.rules.get(path)]
        removed = self.rules.keys() - rules.keys()
        if stored or removed:
            await self._database.change_rules(stored, removed)
            self._take(rules)

    def _take(self, rules: Mapping[str, Rule]) -> None:
        self.rules = dict(sorted(rules.items()))
        self._on_change(self.rules.values())


def _record(rule: Rule) -> RuleRecord:
    settings = rule.settings._asdict()
    if hide := rule.settings.hide:
        settings["hide"] = {"attributes": hide.names, "excepted": sorted(hide.excepted)}
    return RuleRecord(rule.path, rule.file_id, rule.is_missing, rule.handle, json.dumps(settings))


def _rule(record: RuleRecord) -> Rule:
    stored = json.loads(record.settings)
    hide, globs = stored["hide"], stored["uncacheable_files"]
    settings = Settings(
        stored["abe"],
        hide and Hiding.of(hide["attributes"], hide["excepted"]),
        stored["offline"],
        None if globs is None else tuple(globs),
    )
    return Rule(record.path, settings, record.file_id, record.is_missing, record.handle)
