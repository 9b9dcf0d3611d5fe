"""The locks of one SMB handle by themselves, as a second handle on Samba finds them."""

import random

import pytest

from gateway.acl import rights
from gateway.common.ranges import Range, merged
from gateway.smb import files
from gateway.smb.wire import requests
from gateway.store.open_files.locks import SmbLocks
from tests.lab.tampering import connected

BYTES = 8
FREE, SHARED, EXCLUSIVE = "-sx"


@pytest.fixture
async def open_handle(samba, admin, new_folder):
    """Gives a function that opens one more handle on a new file."""
    path = new_folder("plain") + "/f"
    admin.write(path, bytes(BYTES))
    smb_path = path.removeprefix("/plain/").replace("/", "\\")
    async with connected(samba.port) as tree:

        async def open_one():
            opened, _ = await files.open_file(tree, smb_path, rights.READ | rights.WRITE)
            return opened

        yield open_one


def ranges_of(picture):
    return merged(Range(n, n + 1, c == EXCLUSIVE) for n, c in enumerate(picture) if c != FREE)


async def may_lock(rival, offset, exclusive):
    wanted = [Range(offset, offset + 1, exclusive)]
    (reply,) = await rival.call(requests.lock(rival.handle, wanted))
    if not reply.status:
        await rival.call_checked(requests.unlock(rival.handle, wanted))
    return not reply.status


async def picture_for(rival):
    """A character for each byte, by which locks the rival gets there."""
    found = ""
    for offset in range(BYTES):
        if await may_lock(rival, offset, True):
            found += FREE
        else:
            found += SHARED if await may_lock(rival, offset, False) else EXCLUSIVE
    return found


async def test_any_set_of_ranges_can_follow_any_other(open_handle):
    own, rival, locks = await open_handle(), await open_handle(), SmbLocks()
    chance = random.Random(1)
    for _ in range(30):
        picture = "".join(chance.choices((FREE, SHARED, EXCLUSIVE), k=BYTES))
        assert await locks.set_ranges(own, ranges_of(picture))
        assert await picture_for(rival) == picture
    assert not locks.losses


@pytest.mark.parametrize("wanted", ["ssxxxx--", "xxxx----"], ids=["more", "an upgrade"])
async def test_a_conflict_leaves_the_locks_as_they_were(open_handle, wanted):
    own, rival, onlooker = await open_handle(), await open_handle(), await open_handle()
    locks = SmbLocks()
    assert await locks.set_ranges(own, ranges_of("ssss----"))
    await rival.call_checked(requests.lock(rival.handle, ranges_of("---ss---")))
    assert not await locks.set_ranges(own, ranges_of(wanted))
    await rival.close()
    assert (await picture_for(onlooker), locks.losses) == ("ssss----", 0)


async def test_a_test_finds_only_others_locks_and_leaves_none(open_handle):
    own, rival, locks = await open_handle(), await open_handle(), SmbLocks()
    await locks.set_ranges(own, ranges_of("xx------"))
    assert await locks.test(own, Range(0, BYTES, True))
    assert await picture_for(rival) == "xx------"
    await rival.call_checked(requests.lock(rival.handle, ranges_of("-------s")))
    assert not await locks.test(own, Range(0, BYTES, True))
    assert await locks.test(own, Range(0, BYTES, False))


async def test_locks_move_to_another_handle(open_handle):
    old, new, rival = await open_handle(), await open_handle(), await open_handle()
    locks = SmbLocks()
    await locks.set_ranges(old, ranges_of("ss--xx--"))
    await locks.move(old, new)
    assert not old.is_open
    assert (await picture_for(rival), locks.losses) == ("ss--xx--", 0)


async def test_all_are_reported_lost_if_one_is_taken_during_a_write(open_handle):
    own, rival, onlooker = await open_handle(), await open_handle(), await open_handle()
    locks, reports = SmbLocks(), []
    locks.on_lost = lambda: reports.append("lost")
    await locks.set_ranges(own, ranges_of("ss--xx--"))
    released = locks.blocking_writes(0, BYTES)
    await locks.unlock_for_write(own, released)
    await rival.call_checked(requests.lock(rival.handle, ranges_of("x-------")))
    await locks.restore(own, released)
    assert (reports, locks.held) == (["lost"], [])
    assert await picture_for(onlooker) == "x-------"
