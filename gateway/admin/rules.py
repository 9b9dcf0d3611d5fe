"""Changing rules, and keeping each on its folder."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

from gateway.admin import requests
from gateway.admin.audit import Audit
from gateway.admin.fleet import Fleet
from gateway.api import admin_pb2 as pb
from gateway.api import gateway_pb2, rules_pb2
from gateway.api.gateway_pb2 import AttendResponse as Errand
from gateway.common.errors import FileError, UnavailableError
from gateway.common.messages import plain
from gateway.common.paths import is_within
from gateway.policy import messages
from gateway.policy.calls import RequestError, caller, invalid, not_found
from gateway.policy.rulebook import RuleBook
from gateway.policy.rules import NO_SETTINGS, Rule, Settings
from gateway.policy.service import PolicyService
from gateway.policy.source import ExportSource

# They travel in every heartbeat.
MAX_RULES = 1000
_MAX_ITEMS = 64
_MAX_GLOB = 255
_FOLLOW_SECONDS = 0.4
# A gateway that takes longer has stopped granting anything by itself.
_CATCH_UP_SECONDS = 3


class RuleAdmin:
    def __init__(self, policy: PolicyService, book: RuleBook, fleet: Fleet, audit: Audit) -> None:
        self._policy = policy
        self._book = book
        self._fleet = fleet
        self._audit = audit
        self._changing = asyncio.Lock()

    async def set(self, request: pb.SetRuleRequest) -> rules_pb2.Rule:
        source, path = requests.locate(self._policy.sources, request.path)
        given = await _settings(source, request.settings, "settings")
        for name in request.unset:
            if name not in Settings._fields:
                raise invalid("unset", f"{name!r} is none of {', '.join(Settings._fields)}")
            if getattr(given, name) is not None:
                raise invalid("unset", f"{name} is set by the same request")
        async with self._changing:
            await self._follow()
            (rule,) = await self._placed([Rule(path, given)], "path", allow_missing=False)
            settings = rule.combined(self._book.rules.get(path)).settings
            rule = replace(rule, settings=settings._replace(**dict.fromkeys(request.unset)))
            if rule.settings == NO_SETTINGS:
                raise invalid("settings", "the rule would say nothing; set something, or remove it")
            await self._become({**self._book.rules, path: rule}, "rule set", "path")
        return await self._named(rule)

    async def remove(self, text: str) -> rules_pb2.Rule:
        path = requests.normal_path(text)
        async with self._changing:
            await self._follow()
            rules = dict(self._book.rules)
            if (rule := rules.pop(path, None)) is None:
                raise not_found("path", f"there is no rule on {path or '/'}")
            await self._become(rules, "rule remove", "path")
        return await self._named(rule)

    async def take_in(self, request: pb.ImportRulesRequest) -> None:
        if len(request.rules) > MAX_RULES:
            raise invalid("rules", f"there may be at most {MAX_RULES} rules")
        given: dict[str, Rule] = {}
        for index, message in enumerate(request.rules):
            field = f"rules[{index}]"
            source, path = requests.locate(self._policy.sources, message.path, f"{field}.path")
            if path in given:
                raise invalid(f"{field}.path", f"{path} has a rule already")
            given[path] = Rule(path, await _settings(source, message.settings, f"{field}.settings"))
            if given[path].settings == NO_SETTINGS:
                raise invalid(f"{field}.settings", f"the rule on {path} says nothing")
        async with self._changing:
            await self._follow()
            placed = await self._placed([*given.values()], "rules[{}].path", request.allow_missing)
            kept = {} if request.replace else self._book.rules
            await self._become({**kept, **{r.path: r for r in placed}}, "rule import", "rules")

    async def within(self, text: str) -> list[rules_pb2.Rule]:
        top = requests.normal_path(text or "/")
        async with self._changing:
            await self._follow()
        rules = [rule for path, rule in self._book.rules.items() if is_within(path, top)]
        return [await self._named(rule) for rule in rules]

    async def keep_following(self) -> None:
        caller.set("abegate")
        while True:
            await asyncio.sleep(_FOLLOW_SECONDS)
            with contextlib.suppress(FileError):  # The database has failed; the next round may not.
                async with self._changing:
                    await self._follow()

    async def _follow(self) -> None:
        """Move each rule to where its folder is now."""
        rules = list(self._book.rules.values())
        if not rules:
            return
        outcomes = await self._fleet.ask_around(_finding(rules), _CATCH_UP_SECONDS)
        answers = [outcome.find_folders.folders for outcome in outcomes]
        now = [_moved(rule, found) for rule, *found in zip(rules, *answers, strict=True)]
        merged: dict[str, Rule] = {}
        # Where a folder has moved onto another rule's path, the rule that came along wins.
        for _, rule in sorted(zip(rules, now, strict=True), key=lambda r: r[0].path != r[1].path):
            merged[rule.path] = rule.combined(merged.get(rule.path))
        await self._book.become(merged)
        for old, new in zip(rules, now, strict=True):
            if old.path != new.path:
                await self._audit.changed("rule moved", new.path, old.path, new.path)

    async def _placed(self, rules: list[Rule], field: str, allow_missing: bool) -> list[Rule]:
        found = (await self._fleet.ask_one(_finding(rules))).find_folders.folders if rules else []
        for index, (rule, folder) in enumerate(zip(rules, found, strict=True)):
            if folder.unknown:
                raise UnavailableError(f"the gateway cannot look at {rule.path} just now")
            if folder.missing and not allow_missing:
                await self._reject(rule.path, field.format(index))
        return [_at(rule, folder) for rule, folder in zip(rules, found, strict=True)]

    async def _reject(self, path: str, field: str) -> None:
        try:
            await self._fleet.ask_one(Errand(inspect=gateway_pb2.InspectErrand(path=path)))
        except RequestError as error:
            raise RequestError(error.code, error.field and field, error.cause) from None
        raise invalid(field, f"{path} is no folder; put the rule on the folder that holds it")

    async def _become(self, rules: Mapping[str, Rule], action: str, field: str) -> None:
        before = self._book.rules
        if len(rules) > MAX_RULES:
            raise invalid(field, f"there may be at most {MAX_RULES} rules")
        await self._book.become(rules)
        for path in sorted({*before, *rules}):
            old, new = _recorded(before.get(path)), _recorded(rules.get(path))
            if old != new:
                await self._audit.changed(action, path, old, new)
        await self._fleet.ask_around(Errand(catch_up=self._policy.heartbeat()), _CATCH_UP_SECONDS)

    async def _named(self, rule: Rule) -> rules_pb2.Rule:
        """SIDs stay as they are where the server cannot be asked."""
        message = messages.rule_message(rule)
        if rule.settings.hide and rule.settings.hide.excepted:
            with contextlib.suppress(FileError, RequestError):
                source, _ = requests.locate(self._policy.sources, rule.path)
                names = await requests.names_of(source, rule.settings.hide.excepted)
                message.settings.hide.excepted[:] = sorted(names.values())
        return message


async def _settings(source: ExportSource, message: rules_pb2.RuleSettings, field: str) -> Settings:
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
    sids = await requests.find_sids(source, excepted, f"{field}.hide.excepted")
    return settings._replace(hide=settings.hide._replace(excepted=frozenset(sids.values())))


def _finding(rules: Sequence[Rule]) -> Errand:
    folders = (gateway_pb2.Folder(path=r.path, handle=r.handle, file_id=r.file_id) for r in rules)
    return Errand(find_folders=gateway_pb2.Folders(folders=folders))


def _moved(rule: Rule, answers: Sequence[gateway_pb2.Folder]) -> Rule:
    """A gateway with a database of its own knows only the path, and so cannot tell of a loss."""
    knowing = [folder for folder in answers if folder.recognized]
    for folder in knowing or [folder for folder in answers if not folder.missing]:
        if not folder.unknown:
            return _at(rule, folder)
    return rule


def _at(rule: Rule, folder: gateway_pb2.Folder) -> Rule:
    return Rule(folder.path, rule.settings, folder.file_id, folder.missing, folder.handle)


def _recorded(rule: Rule | None) -> object:
    return rule and plain(messages.rule_message(rule).settings)
