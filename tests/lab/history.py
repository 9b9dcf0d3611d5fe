"""What several users did to one file at once, and whether what they saw can be explained. No I/O.

A file is a row of cells, and every size is a whole number of them. Each operation has the times
at which it was first sent and last answered. It may have acted at any moment in between, and more
than once. A value is overwritten for certain only by an acknowledged operation that was sent
after the answer to the one that wrote it.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

CELL, CELLS = 512, 8
EMPTY = bytes(CELL)


@dataclass
class Event:
    """Something that one user did, with when it began and ended."""

    who: str
    what: str
    # The service address, or None for SMB.
    through: str | None
    start: float
    end: float = math.inf

    def __str__(self):
        return f"{self.start:.4f} to {self.end:.4f}: {self.who}: {self.what}"


@dataclass
class Edit(Event):
    """A change to the file."""

    # By cell: what it puts there, and whether it leaves the cell within the file.
    values: Mapping[int, bytes] = field(default_factory=dict)
    exists: Mapping[int, bool] = field(default_factory=dict)
    # One that was refused may still have done a part.
    is_acknowledged: bool = False


@dataclass
class Look(Event):
    """Attributes, and then a read of the whole file. SMB gives only the contents."""

    content: bytes = b""
    size: int | None = None
    change: int | None = None
    ctime: int | None = None
    # When the OPEN and the LOCK were sent under which it was taken.
    opened_at: float = -math.inf
    locked_at: float = -math.inf


@dataclass
class Hold(Event):
    """An exclusive lock, from its grant until the unlock was sent."""

    cells: range = range(0)


def cell_of(content, cell):
    return content[cell * CELL : (cell + 1) * CELL].ljust(CELL, b"\0")


def writing(first, content):
    cells = range(first, first + len(content) // CELL)
    values = {cell: cell_of(content, cell - first) for cell in cells}
    return {"values": values, **allocating(cells.stop)}


def allocating(end):
    return {"exists": dict.fromkeys(range(end), True)}


def zeroing(cells):
    return {"values": dict.fromkeys(cells, EMPTY)}


def truncating(end):
    return zeroing(range(end, CELLS)) | {"exists": {cell: cell < end for cell in range(CELLS)}}


class History:
    """All events on one file, and the checks on them."""

    def __init__(self, name):
        self.name = name
        # The looks of earlier rounds too: by change attribute, then by contents, the first.
        self._shown = {}
        self._ctimes = {}
        self.begin(b"")

    def begin(self, content):
        """A round starts from these contents, which every gateway has shown."""
        effects = truncating(len(content) // CELL)
        effects["values"] |= writing(0, content)["values"]
        self.edits = [
            Edit("nobody", "as it was", None, -math.inf, -1e9, **effects, is_acknowledged=True)
        ]
        self.looks, self.holds = [], []

    def faults(self, outages=()):
        """Pairs of a kind and its story. During `outages` nothing keeps SMB users from a lock."""
        self.looks.sort(key=lambda look: look.start)
        for look in self.looks:
            yield from self._wrong_data(look)
            yield from self._wrong_size(look)
            yield from self._repeated_change(look)
        yield from self._receding_ctimes()
        yield from self._shared_locks(outages)

    def is_misleading(self, look):
        """Whether its change attribute has been shown with other contents."""
        earlier = [one.content for one in self.looks if one.change == look.change]
        return any(one != look.content for one in (*earlier, *self._shown.get(look.change, ())))

    def _wrong_data(self, look):
        for cell in range(CELLS):
            allowed = self._possible("values", cell, look, lambda edit: look.start)
            found = cell_of(look.content, cell)
            # A read may meet a write half way.
            if found not in allowed and not all(
                any(byte == value[at] for value in allowed) for at, byte in enumerate(found)
            ):
                said = f"cell {cell} holds {found[:8]}…{found[-8:]}"
                yield "acknowledged data is lost", self._story(said, look, cell)
                return
        if (cell := self._wrong_end(look, len(look.content), lambda edit: look.start)) is not None:
            said = f"it ends at {len(look.content) / CELL} cells"
            yield "an acknowledged size is lost", self._story(said, look, cell)

    def _wrong_size(self, look):
        def due(edit):
            is_own = edit.through == look.through or edit is self.edits[0]
            return look.start if is_own else max(look.opened_at, look.locked_at)

        if look.size is not None and (cell := self._wrong_end(look, look.size, due)) is not None:
            yield "a size is stale", self._story(f"it is {look.size / CELL} cells", look, cell)

    def _wrong_end(self, look, size, due):
        for cell in range(CELLS):
            if (size > cell * CELL) not in self._possible("exists", cell, look, due):
                return cell
        return CELLS - 1 if size > CELLS * CELL else None

    def _possible(self, aspect, cell, look, due):
        """`due` gives the time before which an edit must have ended for the look to show it."""
        edits = [e for e in self.edits if cell in getattr(e, aspect) and e.start < look.end]
        newest = max(e.start for e in edits if e.is_acknowledged and e.end < due(e))
        return {getattr(e, aspect)[cell] for e in edits if e.end > newest}

    def _repeated_change(self, look):
        if look.change is None:
            return
        shown = self._shown.setdefault(look.change, {})
        for earlier in shown.values():
            cell = self._unexplained_difference(earlier, look)
            if cell is not None:
                said = f"{look.change:#x} was shown with another cell {cell} at {earlier}"
                yield "a change attribute is repeated", self._story(said, look, cell)
                break
        shown.setdefault(look.content, look)

    def _unexplained_difference(self, earlier, look):
        """The attribute need not tell of an edit under way, nor yet of one made elsewhere.

        A client that is granted a lock must learn of those too.
        """

        def is_pending(edit):
            due = look.start if edit.through == look.through else look.locked_at
            return edit.end > (due if earlier.end < due else earlier.start)

        for cell in range(CELLS):
            part = slice(cell * CELL, (cell + 1) * CELL)
            if earlier.content[part] != look.content[part] and not any(
                (cell in edit.values or cell in edit.exists)
                and edit.start < max(look.end, earlier.end)
                and is_pending(edit)
                for edit in self.edits
            ):
                return cell
        return None

    def _receding_ctimes(self):
        looks = [look for look in self.looks if look.ctime is not None]
        for look in looks:
            earlier = [e for e in (*looks, *self._ctimes.values()) if e.through == look.through]
            if later := [e for e in earlier if e.end < look.start and e.ctime > look.ctime]:
                said = (
                    f"{self.name}: {look.ctime} at {look}\n  after {later[0].ctime} at {later[0]}"
                )
                yield "a ctime goes back", said
        self._ctimes |= {look.through: look for look in sorted(looks, key=lambda e: e.ctime)}

    def _shared_locks(self, outages):
        for one, other in itertools.combinations(self.holds, 2):
            is_excused = None in (one.through, other.through) and any(
                _overlap(one if one.through else other, outage) for outage in outages
            )
            if _overlap(one, other) and set(one.cells) & set(other.cells) and not is_excused:
                yield "two users hold one lock", f"{self.name}:\n  {one}\n  {other}"

    def _story(self, said, look, cell):
        edits = [e for e in self.edits if e.start < look.end]
        edits = [e for e in edits if cell in e.values or cell in e.exists or not e.exists]
        edits.sort(key=lambda edit: edit.start)
        lines = [f"{edit}{'' if edit.is_acknowledged else ', refused'}" for edit in edits[-8:]]
        return "\n  ".join([f"{self.name}: {said}, at {look}; before that:", *lines])


def _overlap(one, other):
    return one.start < other.end and other.start < one.end
