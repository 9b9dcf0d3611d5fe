"""The SMB client against Samba, with each dialect and algorithm."""

import asyncio

import pytest

from gateway.acl import rights
from gateway.smb import files
from gateway.smb.status import DisconnectedError, ProtocolError, SmbError
from gateway.smb.transport import connection
from gateway.smb.transport.protection import Cipher, Signing
from gateway.smb.transport.tree import NoEncryptionError
from tests.lab.newer_samba import samba_version
from tests.lab.tampering import DATA, connected, relay

SIGNING = "server smb3 signing algorithms = "
CIPHERS = "server smb3 encryption algorithms = "


async def read_in_parallel(tree):
    file, _ = await files.open_file(tree, "f", rights.READ_DATA)
    parts = await asyncio.gather(*(file.read(0, 2 * len(DATA)) for _ in range(4)))
    return set(map(bytes, parts))


@pytest.mark.newer_samba
@pytest.mark.parametrize(
    ("settings", "dialect", "signing"),
    [
        ("", 0x311, Signing.AES_GMAC if samba_version() < (4, 25) else Signing.AES_CMAC),
        (SIGNING + "AES-128-CMAC", 0x311, Signing.AES_CMAC),
        ("server max protocol = SMB3_00", 0x300, Signing.AES_CMAC),
        ("server max protocol = SMB2_10", 0x210, Signing.HMAC_SHA256),
    ],
)
async def test_signing(server, settings, dialect, signing):
    async with connected(server(settings)) as tree:
        assert (tree.negotiated.dialect, tree.negotiated.signing) == (dialect, signing)
        assert await read_in_parallel(tree) == {DATA}


@pytest.mark.parametrize(
    ("settings", "cipher"),
    [
        *((CIPHERS + cipher.name.replace("_", "-"), cipher) for cipher in Cipher),
        ("server max protocol = SMB3_02", Cipher.AES_128_CCM),
    ],
)
async def test_a_share_that_demands_encryption(server, settings, cipher):
    seen = bytearray()
    port = server(settings, "server smb encrypt = required")
    async with relay(port, lambda f: seen.extend(f) or f) as via, connected(via) as tree:
        assert tree.negotiated.cipher is cipher
        assert await read_in_parallel(tree) == {DATA}
    assert len(seen) > len(DATA)
    assert DATA[:32] not in seen


async def test_encryption_can_be_required(server):
    with pytest.raises(NoEncryptionError):
        await connected(server("server smb encrypt = off"), encrypt=True).__aenter__()


@pytest.mark.parametrize("encrypt", [False, True])
async def test_an_altered_reply_is_never_believed(server, encrypt):
    def flip(frame):
        return frame[:-1] + bytes([frame[-1] ^ 1]) if len(frame) > 2**20 else frame

    async with relay(server(), flip) as via, connected(via, encrypt) as tree:
        with pytest.raises(ProtocolError):
            await read_in_parallel(tree)


@pytest.mark.parametrize("settings", ["", "server max protocol = SMB3_02"])
async def test_an_altered_negotiation_is_noticed(server, settings):
    def drop_a_capability(frame):
        is_negotiate = frame[12:14] == b"\0\0"
        return frame[:88] + bytes([frame[88] ^ 0x40]) + frame[89:] if is_negotiate else frame

    async with relay(server(settings), drop_a_capability) as via:
        with pytest.raises(SmbError):
            await connected(via).__aenter__()


@pytest.mark.parametrize("dialect", ["SMB3_11", "SMB3_00", "SMB2_10"])
async def test_an_altered_end_of_the_sign_in_is_noticed(server, dialect):
    def flip(frame):
        is_last = frame[8:14] == b"\0\0\0\0\1\0"
        return frame[:48] + bytes([frame[48] ^ 1]) + frame[49:] if is_last else frame

    async with relay(server(f"server max protocol = {dialect}"), flip) as via:
        with pytest.raises(ProtocolError, match="signature"):
            await connected(via).__aenter__()


async def test_a_silent_server_is_given_up(server, monkeypatch):
    monkeypatch.setattr(connection, "SILENCE_SECONDS", 1)
    silent = []
    async with relay(server(), lambda f: None if silent else f) as via, connected(via) as tree:
        silent.append(True)
        with pytest.raises(DisconnectedError, match="no answer"):
            await files.inspect(tree, "f")
