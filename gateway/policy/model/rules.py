"""Rules, and which of them are in force in a directory. rules.proto explains the fields."""

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Final, Literal, NamedTuple

from gateway.acl.sid import Sid
from gateway.common import dos

HIDEABLE: Final = {"hidden": dos.HIDDEN, "system": dos.SYSTEM, "offline": dos.OFFLINE}

# The name and FileId of each directory from an export's root down. The root's name is empty.
PathComponents = Iterable[tuple[str, int]]


class Hiding(NamedTuple):
    """A rule's `hide`: the DOS attributes that hide an entry, and who sees it anyway."""

    attributes: int
    excepted: frozenset[Sid] = frozenset()

    @classmethod
    def of(cls, names: Iterable[str], excepted: Iterable[Sid] = ()) -> "Hiding":
        return cls(sum(HIDEABLE[name] for name in set(names)), frozenset(excepted))

    @property
    def names(self) -> list[str]:
        return [name for name, bit in HIDEABLE.items() if self.attributes & bit]


class Settings(NamedTuple):
    """What a rule sets. None leaves a setting as it is in the directory above."""

    abe: Literal["on", "off", "share"] | None = None
    hide: Hiding | None = None
    offline: Literal["recall", "deny"] | None = None
    uncacheable_files: tuple[str, ...] | None = None

    def over(self, others: "Settings") -> "Settings":
        return others._replace(**{k: v for k, v in self._asdict().items() if v is not None})


NO_SETTINGS: Final = Settings()


@dataclass(frozen=True, slots=True)
class Rule:
    """Settings on one directory and all below it, held by both its path and its FileId."""

    path: str
    settings: Settings
    file_id: int = 0
    is_missing: bool = False
    # By which a gateway follows the directory. It stays inside the policy service.
    filehandle: bytes = b""

    @property
    def key(self) -> tuple[str, bool]:
        """What identifies the rule.

        A path can have one rule on the directory that is there, and one whose directory is missing.
        """
        return self.path, self.is_missing

    def combined(self, other: "Rule | None") -> "Rule":
        return replace(self, settings=self.settings.over(other.settings)) if other else self


class Scope:
    """The rules in force for the entries of one directory.

    For a moment after a rename or a removal it is not certain which directory a rule is on. It is
    then `doubtful` for each that it might be on, and counts there only if it is stricter.
    """

    def __init__(
        self, share_has_abe: bool, rules: tuple[Rule, ...] = (), doubtful: tuple[Rule, ...] = ()
    ) -> None:
        self.rules = rules
        self.doubtful = doubtful
        means_on = ("on", "share") if share_has_abe else ("on",)
        share = Rule("", Settings(abe="share"))
        # It has no path where the share decides.
        self.abe_rule = max(self.deciding("abe", share), key=lambda r: r.settings.abe in means_on)
        self.has_abe = self.abe_rule.settings.abe in means_on
        hidings = (rule.settings.hide for rule in self.deciding("hide"))
        self.listings_vary = self.has_abe or any(h and h.attributes and h.excepted for h in hidings)
        self._globs = [
            glob.lower()
            for rule in self.deciding("uncacheable_files")
            for glob in rule.settings.uncacheable_files or ()
        ]

    def deciding(self, setting: str, *defaults: Rule) -> list[Rule]:
        """Return the innermost certain rule with this setting, and each doubtful one with it."""

        def having(rules: Iterable[Rule]) -> list[Rule]:
            return [rule for rule in rules if getattr(rule.settings, setting) is not None]

        return having((*defaults, *self.rules))[-1:] + having(self.doubtful)

    def is_uncacheable(self, file_name: str) -> bool:
        return bool(self._globs) and any(
            fnmatch.fnmatchcase(file_name.lower(), glob) for glob in self._globs
        )


class Scopes:
    """One export's rules, by directory. Directories under the same rules get the same `Scope`."""

    def __init__(self, export: str, share_has_abe: bool, rules: tuple[Rule, ...]) -> None:
        self._export = export
        self._share_has_abe = share_has_abe
        self._by_path: dict[str, list[Rule]] = {}
        self._by_id: dict[int, list[Rule]] = {}
        for rule in rules:
            self._by_path.setdefault(rule.path, []).append(rule)
            self._by_id.setdefault(rule.file_id, []).append(rule)
        self.has_globs = any(rule.settings.uncacheable_files for rule in rules)
        self.plain = Scope(share_has_abe)
        self._known: dict[tuple[tuple[Rule, ...], tuple[Rule, ...]], Scope] = {((), ()): self.plain}

    def at(self, components: PathComponents) -> Scope:
        if not self._by_path:
            return self.plain
        path = self._export
        certain = list[Rule]()
        doubtful = list[Rule]()
        for name, file_id in components:
            path += f"/{name}" if name else ""
            for rule in self._by_path.get(path, ()):
                is_certain = rule.file_id == file_id and not rule.is_missing
                (certain if is_certain else doubtful).append(rule)
            doubtful += (rule for rule in self._by_id.get(file_id, ()) if rule.path != path)
        key = tuple(certain), tuple(doubtful)
        if key not in self._known:
            self._known[key] = Scope(self._share_has_abe, *key)
        return self._known[key]
