"""Changing rules, and keeping each on its directory."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from gateway.admin.audit import Audit
from gateway.admin.gateways import GatewayRegistry
from gateway.admin.handlers import requests, rule_tracking
from gateway.api import admin_pb2 as pb
from gateway.api import gateway_pb2, rules_pb2
from gateway.api.gateway_pb2 import AttendResponse as Errand
from gateway.common.errors import FileError
from gateway.common.messages import plain
from gateway.common.paths import is_within
from gateway.common.tasks import BackgroundTasks
from gateway.common.text import RateLimitedLog
from gateway.grpc_support.interceptor import RequestError, invalid, not_found
from gateway.policy import messages
from gateway.policy.model.rules import NO_SETTINGS, Rule, Settings
from gateway.policy.server.export import ExportPolicy
from gateway.policy.server.rule_store import RuleStore
from gateway.policy.server.service import PolicyService

_warnings = RateLimitedLog(logging.getLogger(__name__))

# They travel in every heartbeat.
MAX_RULES = 1000
_MAX_ITEMS = 64
_MAX_GLOB = 255
_FOLLOW_SECONDS = 0.4
_REST = 5
_BATCH = 20
_PATIENCE_SECONDS = 10
# A gateway that takes longer has stopped granting anything by itself.
_CATCH_UP_SECONDS = 3


class RuleAdmin:
    """Answers the calls on rules, and moves each rule along when its directory is renamed."""

    def __init__(
        self, policy: PolicyService, rule_store: RuleStore, gateways: GatewayRegistry, audit: Audit
    ) -> None:
        self._policy = policy
        self._rule_store = rule_store
        self._gateways = gateways
        self._audit = audit
        self.tasks = BackgroundTasks()

    async def set(self, request: pb.SetRuleRequest) -> rules_pb2.Rule:
        export_policy, path = requests.find_export(self._policy.exports, request.path)
        given = await _settings(export_policy, request.settings, "settings")
        for name in request.unset:
            if name not in Settings._fields:
                raise invalid("unset", f"{name!r} is none of {', '.join(Settings._fields)}")
            if getattr(given, name) is not None:
                raise invalid("unset", f"{name} is set by the same request")
        rule = await self._placed(export_policy, Rule(path, given), "path", allow_missing=False)
        await self._follow_those_near([rule])

        def edit(rules: Sequence[Rule]) -> list[Rule]:
            new = rule
            for earlier in rules:
                new = new.combined(earlier if earlier.path == path else None)
            settings = new.settings._replace(**dict.fromkeys(request.unset))
            if settings == NO_SETTINGS:
                raise invalid("settings", "the rule would say nothing; set something, or remove it")
            return [*(one for one in rules if one.path != path), replace(new, settings=settings)]

        _, after = await self._store(edit, "rule set", "path")
        return await self._named(after[path])

    async def remove(self, text: str) -> rules_pb2.Rule:
        path = requests.normal_path(text)
        await self._follow_briefly()
        before, _ = await self._store(
            lambda rules: [rule for rule in rules if rule.path != path], "rule remove", "path"
        )
        if path not in before:
            raise not_found("path", f"there is no rule on {path or '/'}")
        return await self._named(before[path])

    async def import_rules(self, request: pb.ImportRulesRequest) -> None:
        if len(request.rules) > MAX_RULES:
            raise invalid("rules", f"there may be at most {MAX_RULES} rules")
        given: dict[str, Rule] = {}
        for index, message in enumerate(request.rules):
            field = f"rules[{index}]"
            export_policy, path = requests.find_export(
                self._policy.exports, message.path, f"{field}.path"
            )
            if path in given:
                raise invalid(f"{field}.path", f"{path} has a rule already")
            rule = Rule(path, await _settings(export_policy, message.settings, f"{field}.settings"))
            if rule.settings == NO_SETTINGS:
                raise invalid(f"{field}.settings", f"the rule on {path} says nothing")
            given[path] = await self._placed(
                export_policy, rule, f"{field}.path", request.allow_missing
            )
        await self._follow_those_near(given.values())

        def edit(rules: Sequence[Rule]) -> list[Rule]:
            kept = [] if request.replace else [rule for rule in rules if rule.path not in given]
            return [*kept, *given.values()]

        await self._store(edit, "rule import", "rules")

    async def within(self, text: str) -> list[rules_pb2.Rule]:
        top = requests.normal_path(text or "/")
        await self._follow_briefly()
        # A rule that waits beside its own copy would only puzzle.
        shown: dict[tuple[str, Settings], Rule] = {}
        for rule in self._rule_store.rules:
            shown.setdefault((rule.path, rule.settings), rule)
        rules = [rule for rule in shown.values() if is_within(rule.path, top)]
        if not rules and not any(is_within(export, top) for export in self._policy.exports):
            requests.find_export(self._policy.exports, top)
        return [await self._named(rule) for rule in rules]

    async def keep_following(self) -> None:
        took = 0.0
        while True:
            started = time.monotonic()
            try:
                await self._follow(self._rule_store.rules)
            except FileError as error:
                _warnings.warn(f"cannot keep rules on their folders: {error}")
            # With more directories than a gateway caches, a round is slow, and must not be all it
            # does. A single slow round was only a search for a directory.
            before = took
            took = time.monotonic() - started
            await asyncio.sleep(max(_FOLLOW_SECONDS, _REST * min(before, took)))

    async def _follow_briefly(self) -> None:
        await asyncio.wait([self.tasks.start(self._follow(self._rule_store.rules))], timeout=1)

    async def _follow_those_near(self, rules: Collection[Rule]) -> None:
        """Follow the stored rules that share a path or a FileId with these.

        One of their directories may have just been renamed, and have a rule under its old path.
        """
        ids, paths = {rule.file_id for rule in rules}, {rule.path for rule in rules}
        await self._follow(
            [r for r in self._rule_store.rules if r.file_id in ids or r.path in paths]
        )

    async def _follow(self, rules: Sequence[Rule]) -> None:
        sightings: dict[Rule, gateway_pb2.Sighting] = {}
        for export in list(self._policy.exports):  # A reload may come in between.
            own = [rule for rule in rules if is_within(rule.path, export)]
            for start in range(0, len(own), _BATCH):
                sightings |= await self._sightings(export, own[start : start + _BATCH])
        moves: list[rule_tracking.Move] = []

        def edit(rules: Sequence[Rule]) -> list[Rule]:
            now, moves[:] = rule_tracking.apply_sightings(rules, sightings)
            return now

        await self._rule_store.change(edit)
        for action, before, after in moves:
            was, is_ = (_recorded(rule) | {"path": rule.path} for rule in (before, after))
            await self._audit.changed(action, after.path, was, is_, by="abegate")

    async def _sightings(self, export: str, rules: list[Rule]) -> dict[Rule, gateway_pb2.Sighting]:
        outcomes = await self._gateways.ask_responsive(export, _finding(rules), _PATIENCE_SECONDS)
        answers = [
            found
            for found in (outcome.find_folders.sightings for outcome in outcomes)
            if len(found) == len(rules)
            and all(is_within(s.folder.path, export) for s in found if s.HasField("folder"))
        ]
        return {
            rule: rule_tracking.best(found) for rule, *found in zip(rules, *answers, strict=True)
        }

    async def _placed(
        self, export_policy: ExportPolicy, rule: Rule, field: str, allow_missing: bool
    ) -> Rule:
        (found,) = (
            await self._gateways.ask_one(export_policy.path, _finding([rule]))
        ).find_folders.sightings
        if found.HasField("folder"):
            return rule_tracking.placed(rule, found.folder)
        if found.fate and allow_missing:
            return replace(rule, is_missing=True)
        try:  # For its words on what is wrong.
            inspect = Errand(inspect=gateway_pb2.InspectErrand(path=rule.path))
            await self._gateways.ask_one(export_policy.path, inspect)
        except RequestError as error:
            raise RequestError(error.code, error.field and field, error.cause) from None
        raise invalid(field, f"{rule.path} is no folder; put the rule on the folder that holds it")

    async def _store(
        self, edit: Callable[[Sequence[Rule]], list[Rule]], action: str, field: str
    ) -> tuple[dict[str, Rule], dict[str, Rule]]:
        """Store an edit, audit it and let gateways catch up. Returns the rules before and after."""
        before, after = dict[str, Rule](), dict[str, Rule]()

        def checked(rules: Sequence[Rule]) -> list[Rule]:
            nonlocal before, after
            edited = edit(rules)
            before, after = ({r.path: r for r in reversed(some)} for some in (rules, edited))
            if len(after) > MAX_RULES:
                raise invalid(field, f"there may be at most {MAX_RULES} rules")
            return edited

        await self._rule_store.load()  # Word of another service's change may still be on its way.
        await self._rule_store.change(checked)
        for path in sorted(before.keys() | after.keys()):
            if before.get(path) != after.get(path):
                was, now = (
                    _recorded(some[path]) if path in some else None for some in (before, after)
                )
                if was != now:
                    await self._audit.changed(action, path, was, now)
        await self._gateways.ask_responsive(
            None, Errand(catch_up=self._policy.heartbeat()), _CATCH_UP_SECONDS
        )
        return before, after

    async def _named(self, rule: Rule) -> rules_pb2.Rule:
        """Return a rule's message, with names for its SIDs if the server can be asked."""
        message = messages.rule_message(rule)
        if rule.settings.hide and rule.settings.hide.excepted:
            with contextlib.suppress(FileError, RequestError):
                export_policy, _ = requests.find_export(self._policy.exports, rule.path)
                names = await requests.names_of(export_policy, rule.settings.hide.excepted)
                message.settings.hide.excepted[:] = sorted(names.values())
        return message


async def _settings(
    export_policy: ExportPolicy, message: rules_pb2.RuleSettings, field: str
) -> Settings:
    settings = messages.settings_from(message, field)
    globs, excepted = message.uncacheable_files.patterns, message.hide.excepted
    for name, items in (("uncacheable_files.patterns", globs), ("hide.excepted", excepted)):
        if len(items) > _MAX_ITEMS:
            raise invalid(f"{field}.{name}", f"there may be at most {_MAX_ITEMS}")
    for glob in globs:
        if not 0 < len(glob) <= _MAX_GLOB or "/" in glob or "\0" in glob:
            cause = f"{glob!r} is no pattern of file names; write it like *.db"
            raise invalid(f"{field}.uncacheable_files.patterns", cause)
    if not (settings.hide and excepted):
        return settings
    if not settings.hide.attributes:
        raise invalid(f"{field}.hide.excepted", "nothing is hidden, so nobody can be excepted")
    sids = await requests.find_sids(export_policy, excepted, f"{field}.hide.excepted")
    return settings._replace(hide=settings.hide._replace(excepted=frozenset(sids.values())))


def _finding(rules: Sequence[Rule]) -> Errand:
    folders = (
        gateway_pb2.Folder(path=r.path, handle=r.filehandle, file_id=r.file_id) for r in rules
    )
    return Errand(find_folders=gateway_pb2.Folders(folders=folders))


def _recorded(rule: Rule) -> dict[str, object]:
    settings = plain(messages.rule_message(rule).settings)
    return {name: value for name, value in settings.items() if value is not None}
