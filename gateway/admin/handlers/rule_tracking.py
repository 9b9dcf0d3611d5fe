"""Keeping each rule on its directory, by what gateways have seen of it. No I/O."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from gateway.api import gateway_pb2 as pb
from gateway.policy.model.rules import Rule

# Of several gateways' answers, the earliest here counts.
_PRECEDENCE = (pb.FATE_FOUND, pb.FATE_UNSEEN, pb.FATE_GONE, pb.FATE_FOREIGN, pb.FATE_UNSPECIFIED)


class Move(NamedTuple):
    """A change to a rule that its directory's move has caused, for the audit trail."""

    action: str
    before: Rule
    after: Rule


def best(sightings: Iterable[pb.Sighting]) -> pb.Sighting:
    """Return the sighting that counts, of several gateways' sightings of one directory."""
    known = [sighting for sighting in sightings if sighting.fate in _PRECEDENCE]
    return min(known, key=lambda sighting: _PRECEDENCE.index(sighting.fate), default=pb.Sighting())


def placed(rule: Rule, folder: pb.Folder) -> Rule:
    return Rule(folder.path, rule.settings, folder.file_id, False, folder.handle)


def apply_sightings(
    rules: Sequence[Rule], sightings: Mapping[Rule, pb.Sighting]
) -> tuple[list[Rule], list[Move]]:
    """Return the rules after each has followed its directory, and the moves that this made."""
    now: dict[tuple[str, bool], Rule] = {}
    moves = []
    successors = {}
    for rule in rules:
        sighting = sightings.get(rule) or pb.Sighting()
        after = _after(rule, sighting)
        after = now[after.key] = after.combined(now.get(after.key))
        if after.key != rule.key:
            moves.append(Move("rule waits" if after.is_missing else "rule moved", rule, after))
        if after.is_missing and sighting.HasField("folder"):
            successors[after.key] = sighting.folder

    # A directory that has brought a rule of its own keeps it, and the other goes on waiting.
    for key, folder in successors.items():
        waiting = now[key]
        after = placed(now[key], folder)
        is_taken = any(r.file_id == folder.file_id and not r.is_missing for r in now.values())
        if after.key not in now and not is_taken:
            now[after.key] = after
            moves.append(Move("rule attached", waiting, after))
            if (
                not waiting.filehandle
            ):  # Or else its first directory may yet be seen somewhere else.
                del now[key]
    return list(now.values()), moves


def _after(rule: Rule, sighting: pb.Sighting) -> Rule:
    match sighting.fate:
        case pb.FATE_FOUND:
            return placed(rule, sighting.folder)
        case pb.FATE_GONE:
            return Rule(rule.path, rule.settings, is_missing=True)
        case pb.FATE_UNSEEN:
            return replace(rule, is_missing=True)
        case pb.FATE_FOREIGN if sighting.HasField("folder"):
            is_same = sighting.folder.file_id == rule.file_id
            return placed(rule, sighting.folder) if is_same else replace(rule, is_missing=True)
    return rule
