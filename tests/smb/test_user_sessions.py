"""Users' own sessions with a standalone Samba, by tickets of the private realm."""

import asyncio
import json
import os
import time
from contextlib import AsyncExitStack, closing, contextmanager
from dataclasses import replace

import pytest
from impacket.spnego import SPNEGO_NegTokenResp

from gateway.acl import rights
from gateway.auth import private_realm
from gateway.auth.private_realm import PrivateRealm, new_keytab
from gateway.common.errors import UnavailableError
from gateway.common.ranges import Range
from gateway.smb import files
from gateway.smb.status import DisconnectedError, SmbError, StatusError, UnreachableError
from gateway.smb.transport.session_setup import NoTicketError, UserRefusedError
from gateway.smb.transport.user_sessions import PoolLimits
from gateway.smb.wire import requests
from tests.lab import site
from tests.lab.site import GATEWAY_ADDRESS
from tests.lab.tampering import target
from tests.lab.user_sessions import Pool

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

USERS = site.UIDS | {"root": 0, "toor": 0, "zoë": 20005, "o'neil $x": 20006}
SHARES = {"posix": "", "hers": "valid users = alice", "sealed": "smb encrypt = required"}
BYTE = [Range(0, 1, True)]
SOON = 0.5


@pytest.fixture(scope="module")
def samba(scratch):
    with site.new_samba(
        scratch(), SHARES, USERS, settings="map to guest = bad user", tickets_from=GATEWAY_ADDRESS
    ).running() as one:
        for name, uid in USERS.items():
            private_file(one, name, uid, 0, 0o600)
        private_file(one, "unmapped", 0, site.GROUPS["unmapped"].gid, 0o060)
        yield one


@pytest.fixture(scope="module")
def keytab(samba):
    return samba.ticket_key


def private_file(samba, name, uid, gid, mode):
    for share in SHARES:
        path = samba.root / share / name
        path.write_text(name)
        path.chmod(mode)
        os.chown(path, uid, gid)


class Accounts:
    """What the policy service would say of each account."""

    def __init__(self):
        self.disabled, self.is_down = set(), False

    async def is_enabled(self, account):
        if self.is_down:
            raise UnavailableError("the policy service does not answer")
        return account not in self.disabled


@pytest.fixture
def accounts():
    return Accounts()


@pytest.fixture
async def new_pool(samba, keytab, accounts):
    async with AsyncExitStack() as stack:

        def make(source=GATEWAY_ADDRESS, keys=keytab, port=samba.port, encrypt=False, **limits):
            where = replace(target(port, encrypt), source=source)
            pool = Pool(where, PrivateRealm(keys), accounts.is_enabled, PoolLimits(**limits))
            stack.push_async_callback(pool.close)
            return pool

        yield make


async def read(pool, account, name, share="posix"):
    """The file's text, or None if the user may not read it."""
    async with pool.tree(account, share) as tree:
        try:
            file, _ = await files.open_file(tree, name, rights.READ_DATA)
        except StatusError:
            return None
        text = bytes(await file.read(0, 100)).decode()
        await file.close()
        return text


async def locked(tree, name):
    file, _ = await files.open_file(tree, name, rights.READ_DATA)
    await file.call_checked(requests.lock(file.handle, BYTE))
    return file


def signed_in(samba):
    """By smbstatus: each smbd process's users."""
    found = {}
    for session in json.loads(samba.run("smbstatus", "--json", "--processes"))["sessions"].values():
        if session["remote_machine"] == GATEWAY_ADDRESS:
            found.setdefault(session["server_id"]["pid"], []).append(session["username"])
    return sorted(map(sorted, found.values()))


async def eventually(probe, expected):
    deadline = time.monotonic() + site.PATIENCE_SECONDS
    while (found := await probe()) != expected and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    assert found == expected


async def until_signed_in(samba, expected):
    await eventually(lambda: asyncio.to_thread(signed_in, samba), expected)


@contextmanager
def flagged(samba, account, flags):
    samba.run("pdbedit", "--user", account, "--account-control", f"[{flags}]")
    try:
        yield
    finally:
        samba.run("pdbedit", "--user", account, "--account-control", "[]")


@pytest.mark.parametrize(
    ("share", "encrypt"), [("posix", False), ("posix", True), ("sealed", False)]
)
async def test_users_share_a_connection_and_nothing_else(samba, new_pool, share, encrypt):
    pool, people = new_pool(encrypt=encrypt), ("alice", "bob", "zoë", "o'neil $x")
    pairs = [(account, name) for account in people for name in people]
    found = await asyncio.gather(*(read(pool, *pair, share) for pair in pairs))
    assert found == [name if account == name else None for account, name in pairs]
    await until_signed_in(samba, [sorted(people)])
    async with pool.tree("bob", share) as tree:
        assert tree.session.keys.encrypting is (encrypt or share == "sealed")


async def test_the_server_counts_a_group_that_it_tells_nobody_of(new_pool):
    pool = new_pool()
    assert [await read(pool, who, "unmapped") for who in ("alice", "bob")] == ["unmapped", None]


async def test_valid_users_is_applied_to_each_session(new_pool):
    pool = new_pool()
    assert await read(pool, "alice", "alice", "hers") == "alice"
    with pytest.raises(UserRefusedError, match="ACCESS_DENIED"):
        await read(pool, "bob", "bob", "hers")
    assert await read(pool, "bob", "bob") == "bob"


@pytest.mark.parametrize(
    "account", ["root", "ROOT", "carol", "", "alice@X", "X\\alice", "a/b", "a\n"]
)
async def test_no_ticket_is_issued_for(new_pool, accounts, monkeypatch, account):
    monkeypatch.setattr(private_realm, "_Context", lambda *_: pytest.fail("a ticket was issued"))
    accounts.disabled.add("carol")
    with pytest.raises(UserRefusedError):
        await read(new_pool(), account, "alice")


@pytest.mark.parametrize("account", ["root", "toor", "carol", "nobody", "stranger", "-L", "$(id)"])
async def test_smbd_itself_refuses_a_ticket_for(samba, new_pool, monkeypatch, account):
    """Root by either name, a disabled account, a Unix user who has none, and nobody at all."""
    monkeypatch.setattr(private_realm, "require_nameable", lambda _: None)
    pool = new_pool()
    async with pool.tree("alice", "posix") as hers:
        with flagged(samba, "carol", "D"), pytest.raises(UserRefusedError, match="server answers"):
            await read(pool, account, "root")
        assert hers.is_open


async def test_other_addresses_get_no_session_by_ticket_and_keep_their_own(samba, new_pool):
    with pytest.raises(SmbError):
        await read(new_pool(source="127.0.0.3"), "alice", "alice")
    with closing(site.smb_user(samba, "root")) as root:
        assert root.contents("/posix/root") == b"root"


async def test_a_wrong_key_gets_no_session(new_pool, tmp_path):
    (tmp_path / "other").write_bytes(new_keytab())
    with pytest.raises(UserRefusedError, match="LOGON_FAILURE"):
        await read(new_pool(keys=tmp_path / "other"), "alice", "alice")


@pytest.mark.parametrize("content", [None, b"", b"\5\2", b"text", new_keytab()[:-9]], ids=range(5))
async def test_a_bad_keytab_is_named(new_pool, tmp_path, content):
    if content is not None:
        (tmp_path / "bad").write_bytes(content)
    with pytest.raises(NoTicketError, match=f"{tmp_path}/bad"):
        await read(new_pool(keys=tmp_path / "bad"), "alice", "alice")


def test_a_server_that_cannot_read_the_ticket_is_not_believed(keytab):
    context, reply = PrivateRealm(keytab).new_context("alice", "host"), SPNEGO_NegTokenResp()
    context.step()
    reply["NegState"] = b"\0"
    with pytest.raises(Exception):  # noqa: B017, PT011
        context.step(reply.getData())
    assert (context.complete, context.session_key) == (False, b"")


async def test_a_lost_group_is_lost_at_the_renewal_and_handles_stay(samba, new_pool):
    pool, groups = new_pool(renew_seconds=SOON), (samba.root / "group").read_text()
    async with pool.tree("carol", "posix") as tree:
        file = await locked(tree, "carol")
        assert await read(pool, "carol", "unmapped") == "unmapped"
        try:
            await asyncio.sleep(1)  # nss_wrapper notices a new file by its time, in seconds.
            (samba.root / "group").write_text(groups.replace("alice,carol", "alice"))
            await eventually(lambda: read(pool, "carol", "unmapped"), None)
        finally:
            (samba.root / "group").write_text(groups)
        await file.call_checked(requests.unlock(file.handle, BYTE))


@pytest.mark.parametrize("encrypt", [False, True])
@pytest.mark.parametrize("noticed_by", ["the gateway", "smbd"])
async def test_a_disabled_user_loses_the_session_and_nobody_else_does(
    samba, new_pool, accounts, noticed_by, encrypt
):
    pool = new_pool(renew_seconds=SOON, encrypt=encrypt)
    async with pool.tree("alice", "posix") as hers, pool.tree("bob", "posix") as his:
        kept, lost = await locked(hers, "alice"), await locked(his, "bob")
        accounts.disabled = {"bob"} if noticed_by == "the gateway" else set()
        with flagged(samba, "bob", "D"):
            with pytest.raises(DisconnectedError):  # noqa: PT012
                async with asyncio.timeout(site.PATIENCE_SECONDS):
                    while True:
                        await lost.read(1, 1)
            await until_signed_in(samba, [["alice"]])
            with pytest.raises(UserRefusedError):
                await read(pool, "bob", "bob")
        await kept.call_checked(requests.unlock(kept.handle, BYTE))


async def test_an_outage_of_the_accounts_ends_no_session_and_starts_none(new_pool, accounts):
    pool = new_pool(renew_seconds=SOON)
    async with pool.tree("alice", "posix") as tree:
        accounts.is_down = True
        with pytest.raises(NoTicketError):
            await read(pool, "bob", "bob")
        await asyncio.sleep(3 * SOON)
        assert tree.is_open
        assert await read(pool, "alice", "alice") == "alice"


async def test_connections_are_filled_and_idle_sessions_end(samba, new_pool):
    pool = new_pool(sessions_per_connection=2, idle_seconds=SOON)
    async with pool.tree("alice", "posix") as hers:
        async with pool.tree("bob", "posix"), pool.tree("carol", "posix"):
            await until_signed_in(samba, [["alice", "bob"], ["carol"]])
        await until_signed_in(samba, [["alice"]])
        assert hers.is_open
    await until_signed_in(samba, [])
    assert not hers.connection.is_open
    assert await read(pool, "bob", "bob") == "bob"


async def test_a_full_pool_ends_the_longest_idle_session_and_never_one_in_use(samba, new_pool):
    pool = new_pool(sessions=3)
    async with pool.tree("alice", "posix"):
        for account in ("bob", "carol", "bob", "dave"):
            assert await read(pool, account, account) == account
        await until_signed_in(samba, [["alice", "bob", "dave"]])
        async with pool.tree("bob", "posix"), pool.tree("dave", "posix"):
            with pytest.raises(UnreachableError, match="all 3 sessions"):
                await read(pool, "carol", "carol")


async def test_a_new_session_ends_the_one_that_was_cut_off_with_its_locks(samba, new_pool):
    pool = new_pool()
    async with pool.tree("alice", "posix") as old:
        await locked(old, "alice")
        # A second descriptor keeps the TCP connection alive, as a broken network would.
        with old.connection._transport.get_extra_info("socket").dup():
            old.connection.close()
            async with pool.tree("alice", "posix") as new:
                assert (await locked(new, "alice")).is_open
