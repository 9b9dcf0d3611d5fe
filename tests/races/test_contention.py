"""Several NFS clients and an SMB user on the same files, across restarts and evictions."""

from contextlib import closing

import pytest

from tests.lab import history
from tests.lab.contention import LAYOUTS, Contention
from tests.lab.history import CELL, Edit, History, Look

A, B = b"a" * CELL, b"b" * CELL


@pytest.mark.slow
@pytest.mark.newer_samba
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.once
def test_no_byte_is_lost_and_no_change_attribute_repeats(admin, scratch, request, layout):
    database = None if layout == "alone" else request.getfixturevalue("postgres").new_database()
    with closing(Contention(admin, scratch, 0, layout, database)) as play:
        for _ in range(play.rounds_for_each_upheaval):
            play.play_round()
    assert not play.faults, play.report()
    assert all(play.counts[kind] for kind in ("write", "allocate", "truncate", "lock", "date"))


def kinds_of_fault(edits, *looks):
    file = History("f")
    file.edits += [
        Edit("nfs", "edit", "a", start, end, **effects, is_acknowledged=True)
        for start, end, effects in edits
    ]
    file.looks += [
        Look("nfs", "look", "a", at, at + 0.5, content, len(content), change)
        for at, content, change in looks
    ]
    return {kind for kind, _ in file.faults()}


def test_the_check_takes_either_of_two_writes_at_once():
    edits = [(1, 3, history.writing(0, A)), (2, 4, history.writing(0, B))]
    assert not kinds_of_fault(edits, (5, A, 1)) | kinds_of_fault(edits, (5, B, 1))


def test_the_check_finds_a_write_that_an_allocation_has_cut_off():
    edits = [(1, 3, history.allocating(1)), (2, 4, history.writing(1, B))]
    assert "acknowledged data is lost" in kinds_of_fault(edits, (5, bytes(CELL), 1))


def test_the_check_finds_a_change_attribute_that_has_come_back():
    edits = [(1, 2, history.writing(0, A)), (4, 5, history.writing(0, B))]
    assert not kinds_of_fault(edits, (3, A, 1), (6, B, 2))
    assert kinds_of_fault(edits, (3, A, 1), (6, B, 1)) == {"a change attribute is repeated"}
