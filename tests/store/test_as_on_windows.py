"""What the specifications let Windows do, and Samba does not. A relay alters Samba's replies."""

import struct
from contextlib import closing

import pytest

from gateway.acl import rights
from gateway.common.errors import SetupError
from gateway.harness.samba import WINDOWS_ACLS
from gateway.nfs.wire import names as wire
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Attr, Status
from gateway.smb import files
from gateway.smb.status import NtStatus as SmbStatus
from gateway.smb.status import SmbError
from gateway.smb.transport import negotiation
from gateway.smb.wire import info
from gateway.smb.wire.header import Command, encode_name
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import status_of
from tests.lab.signing_relay import SMB_2_1, SigningRelay, failed, is_last, unsigned, with_body
from tests.lab.site import eventually
from tests.lab.tampering import connected

pytestmark = [pytest.mark.slow, pytest.mark.as_service]

RENAME = 10


@pytest.fixture(scope="module")
def admin(scratch):
    with (
        site.new_samba(scratch(), {"plain": WINDOWS_ACLS}, settings=SMB_2_1).running() as samba,
        closing(Admin(samba)) as admin,
    ):
        yield admin


@pytest.fixture(scope="module")
def shared_relay(admin):
    with closing(SigningRelay(admin.samba.port)) as relay:
        yield relay


@pytest.fixture
def relay(shared_relay):
    yield shared_relay
    shared_relay.alter_request = shared_relay.alter_reply = lambda *_: None
    shared_relay.has_slow_closes = False


@pytest.fixture(scope="module")
def shared_gateway(shared_relay, scratch):
    exports = [site.export(shared_relay, "plain")]
    with closing(site.Gateway(scratch(), exports, **site.NO_EXPIRY)) as gateway:
        yield gateway


@pytest.fixture
def folder(admin):
    return admin.new_folder("plain", "everyone:f", flags=INHERITABLE)


def without_id(path):
    inode = path.stat().st_ino.to_bytes(8, "little")

    def alter(command, _, reply):
        is_query = command in (Command.QUERY_INFO, Command.QUERY_DIRECTORY)
        return is_query and reply[:64] + reply[64:].replace(inode, b"\xff" * 8)

    return alter


def test_a_file_id_of_all_ones_is_none(admin, relay, alice, folder):
    for name in ("with", "without"):
        admin.write(f"{folder}/{name}", b"text")
    relay.alter_reply = without_id(admin.on_disk(f"{folder}/without"))
    assert alice.listing(folder) == ["with"]


def test_a_share_whose_file_ids_are_all_ones_is_refused(admin, relay, start_gateway):
    relay.alter_reply = without_id(admin.on_disk("/plain"))
    with pytest.raises(SetupError, match="gives its files no ids"):
        start_gateway(site.export(relay, "plain"))


def test_a_rename_that_overtakes_a_close_still_replaces(admin, relay, alice, folder):
    for name in ("old", "new"):
        alice.put(f"{folder}/{name}", name.encode())
    relay.has_slow_closes = True
    alice.rename(f"{folder}/new", f"{folder}/old")
    assert {path.name: path.read_text() for path in admin.on_disk(folder).iterdir()} == {
        "old": "new"
    }


@pytest.mark.parametrize(
    ("status", "expected"),
    [(SmbStatus.FILE_CLOSED, Status.DELAY), (SmbStatus.INVALID_PARAMETER, Status.INVAL)],
)
def test_an_unsigned_error_costs_no_other_files_lock(admin, relay, alice, folder, status, expected):
    locked, other = (alice.create(f"{folder}/{name}") for name in ("locked", "other"))
    lock = alice.lock(f"{folder}/locked", locked, 0, 10)
    relay.alter_reply = lambda command, _, reply: (
        command == Command.READ and unsigned(failed(reply, status))
    )
    assert status_of(alice.read, f"{folder}/other", other) is expected
    alice.write(f"{folder}/locked", lock, b"text")
    with admin.opened(f"{folder}/locked", rights.WRITE) as opened:
        assert not admin.try_lock(opened, 0, 10)


def test_unsigned_errors_may_follow_a_failed_open(relay, alice, folder):
    relay.alter_reply = lambda command, _, reply: (
        command != Command.CREATE
        and reply[11] >= 0xC0
        and unsigned(failed(reply, SmbStatus.FILE_CLOSED))
    )
    assert status_of(alice.handle, f"{folder}/missing") is Status.NOENT


@pytest.mark.parametrize("status", [SmbStatus.NETWORK_NAME_DELETED, SmbStatus.USER_SESSION_DELETED])
async def test_an_unsigned_end_of_the_share_or_session_is_no_forgery(relay, status):
    async with connected(relay.port) as tree:
        relay.alter_reply = lambda command, _, reply: unsigned(failed(reply, status))
        with pytest.raises(
            SmbError, match=r"the server (ended the session|disconnected the share)"
        ):
            await files.space(tree, "")


async def test_nothing_is_concluded_from_an_unsigned_error(relay):
    async with connected(relay.port) as tree:
        relay.alter_reply = lambda command, _, reply: (
            command in (Command.QUERY_INFO, Command.IOCTL)
            and unsigned(failed(reply, SmbStatus.FILE_CLOSED))
        )
        with pytest.raises(SmbError, match="FILE_CLOSED"):
            await files.is_samba(tree)
        with pytest.raises(SmbError, match="the negotiation was altered"):
            await negotiation.validate(
                tree.connection, tree.session.keys, tree.tree_id, tree.negotiated
            )


def test_a_symlink_is_read_though_no_read_may_wait_in_a_compound(
    relay, alice, folder, start_gateway
):
    alice.make(f"{folder}/link", wire.Symlink(b"target"))
    relay.alter_reply = lambda command, request, reply: (
        command == Command.READ and not is_last(request) and failed(reply, SmbStatus.INTERNAL_ERROR)
    )
    afresh = start_gateway(site.export(relay, "plain")).client("alice")
    assert afresh.get(f"{folder}/link", Attr.SIZE) == len("target")


def test_a_rename_works_though_it_may_not_wait_in_a_compound(admin, relay, alice, folder):
    def would_wait(command, request):
        return command == Command.SET_INFO and request[67] == RENAME and not is_last(request)

    alice.put(f"{folder}/old", b"text")
    relay.alter_request = lambda command, request: (
        would_wait(command, request) and request[:67] + b"\xff" + request[68:]
    )
    relay.alter_reply = lambda command, request, reply: (
        would_wait(command, request) and failed(reply, SmbStatus.INTERNAL_ERROR)
    )
    alice.rename(f"{folder}/old", f"{folder}/new")
    stateid = alice.open(handle := alice.handle(f"{folder}/new"), access=opens.SHARE_BOTH)
    alice.remove(f"{folder}/new")
    assert alice.read(handle, stateid) == b"text"
    alice.close(handle, stateid)
    assert not list(admin.on_disk(folder).iterdir())


def respelling(respell):
    def alter(command, _, reply):
        if command != Command.CHANGE_NOTIFY or any(reply[8:12]):
            return None
        data = b""
        changes = list(info.parse_changes(memoryview(bytes(reply[72:]))))
        for change in changes:
            name = encode_name(respell(change.path))
            padded = name + bytes(-len(name) % 4)
            following = 0 if change is changes[-1] else 12 + len(padded)
            data += struct.pack("<III", following, change.action, len(name)) + padded
        return with_body(reply, struct.pack("<HHI", 9, 72, len(data)) + data)

    return alter


@pytest.mark.parametrize(
    "respell",
    [
        str.upper,
        lambda path: path.replace("Long folder", "LONGFO~1"),
        lambda path: path.replace("Long file.text", "LONGFI~1.TEX"),
    ],
    ids=["case", "folder's alias", "file's alias"],
)
def test_a_tree_watch_may_report_other_spellings(admin, relay, alice, folder, respell):
    admin.make_directory(inner := f"{folder}/Long folder")
    admin.write(path := f"{inner}/Long file.text", b"")
    admin.write(f"{folder}/last", b"")  # Once this shows, no notification is under way.
    eventually(lambda: "last" in alice.listing(folder), True)
    assert alice.listing(inner) == ["Long file.text"]
    relay.alter_reply = respelling(respell)
    admin.set_basics(path, modified=9)
    eventually(lambda: alice.get(path, Attr.TIME_MODIFY).seconds, 9)
    admin.remove(path)
    eventually(lambda: status_of(alice.handle, path), Status.NOENT)
