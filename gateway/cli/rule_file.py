"""Rules as a TOML file, and as the options of `rule set`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from gateway.api import rules_pb2 as pb
from gateway.config.loading import load_toml
from gateway.config.schema import one_or_several

_Texts = Annotated[tuple[str, ...], BeforeValidator(one_or_several)]


class RuleEntry(BaseModel):
    """One [[rule]] of the file."""

    model_config = ConfigDict(extra="forbid")

    path: str
    abe: Literal["on", "off", "share"] | None = None
    hide: _Texts | None = None
    excepted: Annotated[_Texts, Field(alias="except")] = ()
    offline: Literal["recall", "deny"] | None = None
    uncacheable_files: _Texts | None = None

    def message(self) -> pb.Rule:
        settings = pb.RuleSettings(
            abe=pb.Abe.Value(f"ABE_{self.abe or 'unspecified'}".upper()),
            offline=pb.Offline.Value(f"OFFLINE_{self.offline or 'unspecified'}".upper()),
        )
        if self.hide is not None or self.excepted:
            settings.hide.CopyFrom(pb.Hiding(attributes=self.hide, excepted=self.excepted))
        if self.uncacheable_files is not None:
            settings.uncacheable_files.CopyFrom(pb.Globs(patterns=self.uncacheable_files))
        return pb.Rule(path=self.path, settings=settings)


class _RuleFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    rule: tuple[RuleEntry, ...] = ()


def keys_of(rule: pb.Rule) -> dict[str, Any]:
    """Return the keys of the file that a rule sets."""
    settings = rule.settings
    keys: dict[str, Any] = {"path": rule.path}
    if settings.abe:
        keys["abe"] = pb.Abe.Name(settings.abe).removeprefix("ABE_").lower()
    if settings.HasField("hide"):
        keys["hide"] = list(settings.hide.attributes)
    if settings.hide.excepted:
        keys["except"] = list(settings.hide.excepted)
    if settings.offline:
        keys["offline"] = pb.Offline.Name(settings.offline).removeprefix("OFFLINE_").lower()
    if settings.HasField("uncacheable_files"):
        keys["uncacheable_files"] = list(settings.uncacheable_files.patterns)
    return keys


def read_rules(path: Path) -> list[pb.Rule]:
    remedy = "name one that `abegate rule export` wrote"
    # A file's name may well begin or end with a space.
    found = load_toml(path, _RuleFile, "the rule file", remedy, ("path", "uncacheable_files"))
    return [entry.message() for entry in found.rule]


def rules_text(rules: Iterable[pb.Rule]) -> str:
    """Return rules as TOML. What does not print is escaped, as it may go to a terminal."""
    lines = []
    for rule in rules:
        lines += [
            "[[rule]]",
            *(f"{key} = {_toml(value)}" for key, value in keys_of(rule).items()),
            "",
        ]
    return "\n".join(lines)


def _toml(value: str | list[str]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
