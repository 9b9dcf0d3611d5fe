"""Whatever happens to the traffic on its way, the client gets the truth or an error."""

import asyncio

import pytest

from gateway.acl import rights
from gateway.smb import files
from gateway.smb.dcerpc import srvsvc
from gateway.smb.dcerpc.pipes import PipeWorker
from gateway.smb.status import DisconnectedError, NtStatus, ProtocolError, SmbError
from gateway.smb.transport import connection
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.protection import Signer
from gateway.smb.transport.tree import NoEncryptionError
from gateway.smb.wire.header import SIGNED, Command, encode_name
from tests.lab import site
from tests.lab.tampering import DATA, command_of, connected, flip, only, put, relay, target

pytestmark = pytest.mark.slow

STATUS, FLAGS, MESSAGE_ID, SIGNATURE, BODY = 8, 16, 24, 48, 64
OFFERED = slice(100, 108)
DIALECT, CAPABILITIES, MAX_READ = 68, 88, 96
UNTRUSTED = (ProtocolError, DisconnectedError)


@pytest.fixture(scope="module", params=["SMB2_10", "SMB3_00", "SMB3_11"])
def limit(request):
    return f"server max protocol = {request.param}"


def unsigned(frame, status=None):
    frame = put(put(frame, FLAGS, frame[FLAGS] & ~SIGNED, 1), SIGNATURE, 0, 16)
    return frame if status is None else put(frame, STATUS, status)


def oplock_break(frame):
    return put(unsigned(frame), MESSAGE_ID, 2**64 - 1, 8)


def second_read(forge):
    """`forge` gets the reply to the second read, and that to the first."""
    replies = []

    def change(frame):
        if frame[STATUS : STATUS + 4] != bytes(4):
            return frame
        replies.append(frame)
        return forge(frame, replies[0]) if len(replies) == 2 else frame

    return only(Command.READ, change)


async def read_twice(tree):
    file, _ = await files.open_file(tree, "f", rights.READ_DATA)
    assert await file.read(0, 8) == DATA[:8]
    return await file.read(8, 8)


async def refusal(port, encrypt=False, **changes):
    async with relay(port, **changes) as via:
        with pytest.raises(SmbError) as raised:
            async with connected(via, encrypt):
                pass
    return raised.value


FORGERIES = {
    "body": lambda new, _: flip(new, len(new) - 1),
    "status": lambda new, _: put(new, STATUS, NtStatus.END_OF_FILE),
    "signature": lambda new, _: flip(new, SIGNATURE),
    "no signature": lambda new, _: put(new, SIGNATURE, 0, 16),
    "no flag": lambda new, _: flip(new, FLAGS, SIGNED),
    "neither": lambda new, _: unsigned(new),
    "replayed": lambda _, old: old,
    "renumbered": lambda new, old: old[:MESSAGE_ID] + new[MESSAGE_ID:32] + old[32:],
    "expired": lambda new, _: unsigned(new, NtStatus.NETWORK_SESSION_EXPIRED),
    "expired, flagged": lambda new, _: put(new, STATUS, NtStatus.NETWORK_SESSION_EXPIRED),
    "deleted": lambda new, _: unsigned(new, NtStatus.USER_SESSION_DELETED),
    "after an interim": lambda new, _: [unsigned(new, NtStatus.PENDING), unsigned(new)],
}


@pytest.mark.parametrize("forge", FORGERIES.values(), ids=FORGERIES)
async def test_a_forged_reply_ends_the_connection(server, limit, forge):
    async with relay(server(limit), second_read(forge)) as via, connected(via) as tree:
        with pytest.raises(UNTRUSTED):
            await read_twice(tree)
        assert not tree.connection.is_open


async def test_interim_replies_and_oplock_breaks_answer_nothing(server, limit):
    def forge(new, _):
        false = flip(new, len(new) - 1)
        return [unsigned(false, NtStatus.PENDING), oplock_break(false), new]

    async with relay(server(limit), second_read(forge)) as via, connected(via) as tree:
        assert await read_twice(tree) == DATA[8:16]


async def test_the_end_of_the_sign_in_must_be_signed(server, limit):
    error = await refusal(server(limit), alter=only(Command.SESSION_SETUP, unsigned))
    assert "signature" in str(error)


async def test_a_sign_in_that_is_cut_short_gives_no_key(server, limit, monkeypatch):
    """Before NTLM's challenge the key is empty, and whoever is on the way could sign with it."""

    def succeed_at_once(frame):
        return put(put(frame, STATUS, 0), BODY + 6, 0, 2)

    monkeypatch.setattr(Signer, "verify", lambda *_: None)
    error = await refusal(server(limit), alter=only(Command.SESSION_SETUP, succeed_at_once))
    assert str(error) == "the sign-in ended before there was a key"


async def test_a_transfer_size_of_nothing_is_refused(server, limit):
    error = await refusal(
        server(limit), alter=only(Command.NEGOTIATE, lambda f: put(f, MAX_READ, 0))
    )
    assert "0 bytes at a time" in str(error)


async def test_unsigned_messages_are_no_sign_of_life(server, monkeypatch):
    monkeypatch.setattr(connection, "SILENCE_SECONDS", 1)
    async with relay(server(), only(Command.ECHO, oplock_break)) as via, connected(via) as tree:
        await asyncio.wait_for(asyncio.shield(tree.connection.closed), site.PATIENCE_SECONDS)


def offering(dialect):
    return only(
        Command.NEGOTIATE,
        lambda f: f[: OFFERED.start] + dialect.to_bytes(2, "little") * 4 + f[OFFERED.stop :],
    )


@pytest.mark.parametrize("dialect", [0x202, 0x210, 0x300, 0x302], ids=hex)
async def test_a_downgrade_is_refused(server, dialect):
    await refusal(server(), alter_request=offering(dialect))
    await refusal(server(), alter=only(Command.NEGOTIATE, lambda f: put(f, DIALECT, dialect, 2)))


@pytest.mark.parametrize("status", [None, NtStatus.NETWORK_SESSION_EXPIRED, NtStatus.NOT_SUPPORTED])
async def test_a_downgrade_cannot_be_hidden_by_spoiling_its_validation(server, status):
    """Samba answers a request whose signature is wrong with a refusal, which it signs."""
    spoil = only(Command.IOCTL, lambda f: flip(f, SIGNATURE))
    await refusal(
        server(),
        alter_request=lambda f: spoil(offering(0x210)(f)),
        alter=only(Command.IOCTL, lambda f: unsigned(f, status) if status else f),
    )


@pytest.mark.parametrize("encrypt", [False, True])
async def test_ciphers_cannot_be_taken_out_of_the_negotiation(server, encrypt):
    def without_ciphers(frame):
        """Their context gets a type that means nothing."""
        start = 120 if frame[FLAGS] == 0 else int.from_bytes(frame[124:128], "little") + 8
        assert frame[start + 40] == 2
        return put(frame, start + 40, 0x7777, 2)

    change = only(Command.NEGOTIATE, without_ciphers)
    await refusal(server(), encrypt, alter=change)
    await refusal(server(), encrypt, alter_request=change)


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.as_service
async def test_a_guest_session_is_refused(server, hide):
    clear_flags = only(Command.SESSION_SETUP, lambda f: put(f, BODY + 2, 0, 2))
    port = server("map to guest = bad user\nserver signing = auto", "guest ok = yes")
    async with relay(port, clear_flags if hide else bytes) as via:
        with pytest.raises(SmbError, match="signature|key" if hide else "LOGON_FAILURE"):
            await connected(via, user="stranger").__aenter__()


async def test_smb_2_1_is_refused_when_encryption_is_required(server):
    assert isinstance(
        await refusal(server("server max protocol = SMB2_10"), True), NoEncryptionError
    )


@pytest.mark.parametrize("dialect", ["SMB3_00", "SMB3_11"])
async def test_with_encryption_only_the_sign_in_is_in_clear(server, dialect):
    frames = []

    def note(frame):
        frames.append(frame)
        return frame

    async with relay(server(f"server max protocol = {dialect}"), note, note) as via:
        async with connected(via, encrypt=True) as tree:
            assert await read_twice(tree) == DATA[8:16]
        link = TreeConnector(target(via, encrypt=True, share="IPC$"))
        worker = PipeWorker(link)
        assert "plain" in await worker.run(srvsvc.list_shares)
        await worker.close()
        link.close()
    assert set(map(command_of, frames)) == {Command.NEGOTIATE, Command.SESSION_SETUP, None}
    for secret in (DATA[:8], encode_name("plain"), encode_name("srvsvc")):
        assert secret not in b"".join(frames)


@pytest.mark.parametrize("status", [0, NtStatus.NETWORK_SESSION_EXPIRED])
async def test_with_encryption_a_reply_in_clear_is_refused(server, status):
    forged = []
    async with relay(server(), lambda f: forged or f) as via, connected(via, True) as tree:
        head = b"\xfeSMB".ljust(BODY + 16, b"\0")
        head = put(put(put(head, STATUS, status), 12, Command.TREE_DISCONNECT), FLAGS, 1 | SIGNED)
        forged.append(put(head, MESSAGE_ID, tree.connection._next_id))
        with pytest.raises(ProtocolError, match="should be encrypted"):
            await tree.disconnect()
