"""Which library is used, and how often a password is tried."""

import re
import socket
import threading

import pytest

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint, ShareAddress
from gateway.config.credentials import Credentials
from gateway.harness.samba import free_port
from gateway.verify.entry import EntryPath
from gateway.verify.signin import signed_in
from tests.lab import site

pytestmark = pytest.mark.slow

TOP = EntryPath("/", (), "/")
SHARES = {"open": "", "sealed": "smb encrypt = required", "closed": "valid users = bob"}


@pytest.fixture
def start(start_samba):
    users = {name: site.UIDS[name] for name in ("alice", "bob")}
    return lambda settings="": start_samba(
        shares=SHARES, users=users, groups={}, settings=settings + "\n"
    )


def sign_in(port, share="open", password=site.PASSWORD, encrypt=False, name="alice"):
    address = ShareAddress(Endpoint("127.0.0.1", port), share)
    with signed_in(address, Credentials(name, password, "LAB"), encrypt) as smb:
        return smb.library, smb.listing(TOP) if smb.admitted else None


@pytest.mark.parametrize(
    ("settings", "library"),
    [
        ("", "pysmb"),
        ("server min protocol = SMB3", "impacket"),
        ("smb encrypt = required", "impacket"),
    ],
)
def test_the_library_follows_the_server_and_a_wrong_password_counts_once(start, settings, library):
    samba = start(settings)
    samba.run("pdbedit", "--account-policy=bad lockout attempt", "--value=5")
    assert sign_in(samba.port) == (library, {})
    with pytest.raises(SetupError, match=r"did not let LAB\\alice sign in: STATUS_LOGON_FAILURE"):
        sign_in(samba.port, password="wrong")
    assert re.search(r"Bad password count *: 1\n", samba.run("pdbedit", "-v", "-u", "alice"))


def test_what_a_share_demands(start):
    samba = start()
    assert sign_in(samba.port, "sealed") == ("impacket", {})
    assert sign_in(samba.port, encrypt=True) == ("impacket", {})
    assert sign_in(samba.port, "closed") == ("impacket", None)
    with pytest.raises(SetupError, match="does not serve the share absent"):
        sign_in(samba.port, "absent")


@pytest.mark.parametrize("encrypt", [False, True])
def test_a_password_that_is_not_ascii(start, encrypt):
    samba, password = start(), "pä ß€😀"
    samba.run("pdbedit", "-a", "-t", "-u", "alice", text=f"{password}\n" * 2)
    assert sign_in(samba.port, password=password, encrypt=encrypt)[1] == {}


@pytest.mark.parametrize("encrypt", [False, True])
def test_a_long_listing_and_then_a_server_that_goes_away(start, encrypt):
    samba, names = start(), {f"{number:0>100}" for number in range(600)}
    for name in names:
        (samba.root / "open" / name).touch()
    address = ShareAddress(Endpoint("127.0.0.1", samba.port), "open")
    with signed_in(address, Credentials("alice", site.PASSWORD), encrypt) as smb:
        assert smb.listing(TOP).keys() == names
        samba.stop()
        with pytest.raises(SetupError, match=r"lost 127\.0\.0\.1"):
            smb.listing(TOP)


def test_a_guest_is_not_taken_for_the_user(start):
    samba = start("map to guest = bad password\nguest ok = yes\nserver signing = auto")
    for encrypt in (False, True):
        with pytest.raises(SetupError, match="for a guest"):
            sign_in(samba.port, password="wrong", encrypt=encrypt)


def test_an_export_that_requires_encryption_gets_it_or_nothing(start):
    with pytest.raises(SetupError, match="requires encryption"):
        sign_in(start("smb encrypt = off").port, encrypt=True)


@pytest.mark.parametrize("encrypt", [False, True])
def test_nothing_listens(encrypt):
    with pytest.raises(SetupError, match=r"cannot reach .*refused.*--server"):
        sign_in(free_port(), encrypt=encrypt)


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\0\0\0\4junk"])
def test_what_listens_is_no_smb_server(answer):
    def answer_both_libraries():
        for _ in range(2):
            with listener.accept()[0] as connection:
                connection.recv(4096)
                connection.sendall(answer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer_both_libraries, daemon=True).start()
        with pytest.raises(SetupError, match="does not answer in SMB"):
            sign_in(listener.getsockname()[1])
