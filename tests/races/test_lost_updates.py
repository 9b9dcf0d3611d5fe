"""Somebody else's change, made between any two of an operation's SMB requests, is not undone."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from impacket.nt_errors import STATUS_FILE_LOCK_CONFLICT
from impacket.smbconnection import SessionError

from gateway.acl import rights
from gateway.common import dos
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Op
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.races.relay import Stepper

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

ANYONE = basics.ANONYMOUS_STATEID
ALLOCATE = Step(Op.ALLOCATE, data.RangeArgs(ANYONE, 0, 4096))


@pytest.fixture(scope="module")
def relay(samba):
    with closing(Stepper(samba.port)) as relay:
        yield relay


@pytest.fixture(scope="module")
def stepped(relay, scratch):
    with closing(site.Gateway(scratch(), [site.export(relay, "plain")])) as gateway:
        yield gateway.client("alice")


@pytest.fixture
def folder(new_folder):
    return new_folder("plain", "everyone:f", flags=INHERITABLE)


@pytest.fixture
def race(admin, relay, stepped, folder):
    def race(operation, rival):
        """Yields a new file for each request before which `rival` has run."""
        for step in itertools.count():
            admin.write(path := f"{folder}/{step}", b"", admin.acl("alice:f bob", "alice"))
            stepped.get(path, Attr.SIZE)
            with relay.deaf(), relay.stepping({step: lambda path=path: rival(path)}) as requests:
                operation(path)
            if step >= len(requests):
                assert step > 2
                return
            yield path

    return race


@pytest.mark.parametrize("offset", [4095, 4096])
def test_allocate_spares_an_smb_users_write(admin, stepped, race, offset):
    refusals = {}

    def write(path):
        with admin.opened(path, rights.WRITE) as opened:
            try:
                admin.connection.writeFile(*opened, b"text", offset)
            except SessionError as error:
                refusals[path] = error.getErrorCode(), offset

    for path in race(lambda path: stepped.call(path, ALLOCATE), write):
        expected = bytes(4096) if path in refusals else bytes(offset) + b"text"
        assert admin.on_disk(path).read_bytes() == expected
    assert set(refusals.values()) <= {(STATUS_FILE_LOCK_CONFLICT, 4095)}


def test_allocate_spares_another_clients_write(admin, gateway, alice, bob, folder):
    with ThreadPoolExecutor(2) as pool:
        for number in range(40):
            alice.create(path := f"{folder}/{number}")
            handle, offset = alice.handle(path), 4095 + number % 2
            both = (
                pool.submit(alice.call, handle, ALLOCATE),
                pool.submit(bob.write, handle, ANYONE, b"text", offset),
            )
            assert [one.exception() for one in both] == [None, None]
            assert admin.on_disk(path).read_bytes() == bytes(offset) + b"text"


def test_allocate_reserves_space_where_samba_does(start_samba, start_gateway):
    samba = start_samba(settings="strict allocate = yes")
    (samba.root / "posix").chmod(0o777)
    alice = start_gateway(site.export(samba, "posix")).client("alice")
    stateid = alice.create("/posix/f")
    alice.lock("/posix/f", stateid, 0, 2**30)
    alice.call("/posix/f", Step(Op.ALLOCATE, data.RangeArgs(stateid, 0, 2**22)))
    assert (samba.root / "posix/f").stat().st_blocks * 512 >= 2**22
    with closing(Admin(samba)) as admin, admin.opened("/posix/f", rights.WRITE) as opened:
        assert not admin.try_lock(opened, 2**22 - 1, 1)


def test_a_chmod_gives_back_no_right_that_an_smb_user_takes(admin, stepped, race):
    def shut_bob_out(path):
        admin.secure(path, admin.acl("alice:f", "alice"))

    for path in race(lambda path: stepped.set(path, {Attr.MODE: 0o600}), shut_bob_out):
        assert admin.sids["bob"] not in {ace.sid for ace in admin.descriptor(path).dacl}


def test_setting_one_dos_bit_clears_no_other(admin, alice, stepped, race):
    def mark_as_system(path):
        admin.set_basics(path, dos.SYSTEM)

    for path in race(lambda path: stepped.set(path, {Attr.HIDDEN: True}), mark_as_system):
        assert alice.get(path, Attr.SYSTEM)


def test_a_close_does_not_set_back_the_time_of_a_later_write(admin, stepped, race):
    times = {}

    def write_and_close(path):
        stateid = stepped.open(path, access=opens.SHARE_BOTH)
        stepped.write(path, stateid, b"nfs", stable=data.UNSTABLE)
        stepped.get(path, Attr.TIME_MODIFY)
        stepped.close(path, stateid)

    def write(path):
        with admin.opened(path, rights.WRITE) as opened:
            admin.connection.writeFile(*opened, b"smb", 3)
        times[path] = admin.on_disk(path).stat().st_mtime_ns // 100 * 100

    late = [
        p for p in race(write_and_close, write) if admin.on_disk(p).stat().st_mtime_ns < times[p]
    ]
    assert not late


def test_a_truncation_is_not_repeated_when_the_rest_is(admin, stepped, race):
    expected = {}

    def write_and_secure(path):
        is_truncated = admin.on_disk(path).stat().st_size == 2
        with admin.opened(path, rights.WRITE) as opened:
            admin.connection.writeFile(*opened, b"text")
        admin.secure(path, admin.acl("alice:f", "alice"))
        expected[path] = b"text" if is_truncated else b"te"

    for path in race(lambda p: stepped.set(p, {Attr.SIZE: 2, Attr.MODE: 0o600}), write_and_secure):
        assert admin.on_disk(path).read_bytes() == expected[path]


def test_changes_by_several_clients_at_once_all_count(gateway, folder):
    changes = [Attr.HIDDEN, Attr.SYSTEM, Attr.UNCACHEABLE_FILE_DATA]
    clients = [gateway.client("alice") for _ in range(len(changes) + 1)]
    with ThreadPoolExecutor(len(clients)) as pool:
        for number in range(20):
            clients[0].put(path := f"{folder}/{number}", b"text")
            values = [*({attribute: True} for attribute in changes), {Attr.MODE: 0o700}]
            list(pool.map(lambda one, value, path=path: one.set(path, value), clients, values))
            wanted = {key: value for one in values for key, value in one.items()}
            assert clients[0].attributes(path, *wanted) == wanted
