"""The service account signs in to SMB from a keytab, and stays signed in."""

import asyncio
import json
import shutil
import socket
import time
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import krb5
import pytest
from spnego._spnego import NegState, NegTokenResp, unpack_token
from spnego.exceptions import SpnegoError

from gateway.acl import rights
from gateway.auth import kdc, tickets
from gateway.auth.initiator import SignInError, new_context
from gateway.common.errors import SetupError
from gateway.common.ranges import Range
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb import files
from gateway.smb.status import DisconnectedError
from gateway.smb.transport import negotiation
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.protection import Cipher
from gateway.smb.transport.session import Session
from gateway.smb.transport.tree import Target
from gateway.smb.wire import requests
from tests.lab import directory, site
from tests.lab.directory import PASSWORD, REALM, WORKGROUP

LIFETIME = 6
KERBEROS, NTLM = "1.2.840.113554.1.2.2", "1.3.6.1.4.1.311.2.2.10"
BYTE = [Range(0, 1, True)]


@pytest.fixture
def keyed(domain, tmp_path):
    """Credentials with a keytab of their own, and so with no tickets yet."""

    def make(name="gateway", realm=REALM, keys_of=None):
        keytab = shutil.copy(domain.keytab(keys_of or name), tmp_path / f"{name}.keytab")
        return Credentials(name, "", realm, keytab)

    return make


@pytest.fixture
def krb5_conf(domain, tmp_path, monkeypatch):
    def write(lifetime=3600, kdc=domain.dc.address):
        if lifetime < 120:
            # Samba's KDC honours no ticket-granting ticket that short, so go without one.
            service = f"cifs/{domain.files.name}@{REALM}".encode()
            directly = partial(krb5.get_init_creds_keytab, in_tkt_service=service)
            monkeypatch.setattr(krb5, "get_init_creds_keytab", directly)
        (tmp_path / "new").write_text(
            f"[libdefaults]\nticket_lifetime = {lifetime}s\nrdns = false\n"
            f"[realms]\n{REALM} = {{\nkdc = {kdc}\n}}\n"
        )
        # The library looks at a file's time once a second, but at once at another file.
        path = (tmp_path / "new").rename(tmp_path / f"{time.monotonic_ns()}.conf")
        monkeypatch.setenv("KRB5_CONFIG", str(path))

    return write


@pytest.fixture
async def link(domain):
    with ExitStack() as stack:
        yield (
            lambda credentials, host=domain.files.name, share="abe", encrypt=False: (
                stack.enter_context(
                    closing(TreeConnector(Target(Endpoint(host, 445), share, credentials, encrypt)))
                )
            )
        )


@pytest.fixture
def path(admin, folder):
    """Of a file within the share abe."""
    admin.write(f"{folder}/f", b"text")
    return f"{folder}/f".removeprefix("/abe/").replace("/", "\\")


@contextmanager
def configured(server, setting):
    """smbd reads its file again for each new connection."""
    conf = server.path("/etc/samba/smb.conf")
    before = conf.read_text()
    conf.write_text(before.replace("[global]", f"[global]\n{setting}"))
    try:
        yield
    finally:
        conf.write_text(before)


async def hold(tree, path):
    file, _ = await files.open_file(tree, path, rights.READ_DATA | rights.WRITE_DATA)
    await file.call_checked(requests.lock(file.handle, BYTE))
    return file


def is_locked(admin, path):
    with admin.opened("/abe/" + path.replace("\\", "/"), rights.READ_DATA) as opened:
        return not admin.try_lock(opened, 0, 1)


def test_one_mechanism_is_offered_and_the_server_must_prove_itself(domain, keyed):
    by_password = new_context(Credentials("gateway", PASSWORD, REALM), "cifs", domain.files.name)
    assert unpack_token(by_password.step()).mech_types == [NTLM]
    context = new_context(keyed(), "cifs", domain.files.name)
    assert unpack_token(context.step()).mech_types == [KERBEROS]
    with pytest.raises(SpnegoError):
        context.step(NegTokenResp(NegState.accept_complete, KERBEROS).pack())
    assert not context.complete


@pytest.mark.parametrize(
    ("name", "realm", "keys_of"),
    [("gateway", "", None), ("Gateway", REALM.lower(), "gateway"), ("gw$", WORKGROUP, "GW$")],
)
async def test_ways_to_name_the_account(keyed, link, name, realm, keys_of):
    tree = await link(keyed(name, realm, keys_of)).start()
    assert await files.acts_as_root(tree) == (name != "gw$")


async def test_aes_256_takes_the_whole_session_key(keyed, link, path, monkeypatch):
    monkeypatch.setattr(negotiation, "_CIPHERS", (Cipher.AES_256_GCM,))
    tree = await link(keyed(), encrypt=True).start()
    assert tree.session.keys.sealer.cipher is Cipher.AES_256_GCM
    opened, _ = await files.open_file(tree, path, rights.READ_DATA)
    assert await opened.read(0, 4) == b"text"


async def test_with_ntlm_off_only_a_keytab_works(domain, keyed, link):
    with configured(domain.dc, "ntlm auth = disabled"):
        with pytest.raises(SetupError, match=r"with NTLM.*keytab="):
            await link(Credentials("gateway", PASSWORD, WORKGROUP), domain.dc.name).start()
        assert (await link(keyed(), domain.dc.name).start()).has_abe


async def test_each_failure_names_its_cause(domain, keyed, link, krb5_conf, monkeypatch):
    async def failure(*arguments):
        with pytest.raises(SetupError) as caught:
            await link(*arguments).start()
        return str(caught.value)

    service = f"nfs/{domain.gw.name}"
    assert f"no service cifs/{domain.files.address}" in await failure(keyed(), domain.files.address)
    assert "is disabled" in await failure(keyed("dave"))
    assert "no key for bob@" in await failure(keyed("bob", keys_of="dave"))
    assert "knows no account nfs/" in await failure(
        Credentials(service, "", REALM, domain.keytab(service))
    )
    with socket.create_server(("127.0.0.1", 0)) as silent:
        krb5_conf(kdc=f"127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setattr(tickets, "KDC_SECONDS", 0.3)
        waiting = asyncio.create_task(failure(keyed()))
        await asyncio.sleep(0.05)
        assert not waiting.done()  # So the loop runs meanwhile.
        assert f"no KDC of {REALM} answers" in await waiting


def test_an_old_key_is_tried_once_and_a_new_keytab_at_once(domain, keyed, monkeypatch):
    monkeypatch.setattr(tickets, "_RETRY_SECONDS", 0)
    domain.ldif(directory.new_user("rekeyed"))
    credentials = keyed("rekeyed")
    for number in range(3):  # The KDC overlooks the two passwords before the present one.
        password = f'"{PASSWORD}{number}"'.encode("utf-16-le")
        domain.ldif(directory.change("rekeyed", "replace", "unicodePwd", password))
    asked = []
    fetch = kdc.fetch_ticket
    monkeypatch.setattr(kdc, "fetch_ticket", lambda *words: asked.append(1) or fetch(*words))
    for service in ("cifs", "ldap", "cifs"):
        with pytest.raises(SignInError, match="out of date") as caught:
            new_context(credentials, service, domain.dc.name)
        assert caught.value.is_refusal
    assert len(asked) == 1

    new = credentials.keytab.with_name("new")
    domain.dc.run(f"samba-tool domain exportkeytab {new} --principal=rekeyed")
    new.rename(credentials.keytab)
    first, second = (new_context(credentials, "cifs", domain.dc.name) for _ in range(2))
    assert first.ticket is second.ticket
    assert len(asked) == 2


async def test_opens_locks_and_watches_outlast_tickets(keyed, link, krb5_conf, admin, path):
    krb5_conf(LIFETIME)
    credentials, ended_at = keyed(), time.monotonic() + 2 * LIFETIME
    signed, sealed = [await link(credentials, encrypt=how).start() for how in (False, True)]
    file = await hold(signed, path)
    folder, _ = await files.open_directory(sealed, path.partition("\\")[0])
    watch = asyncio.create_task(folder.change_notify(False, lambda: None))
    # Without a resend to hide behind, each renewal must come in time and disturb no request.
    signed.session._expired.set = sealed.session._expired.set = pytest.fail

    async def keep_busy(tree):
        while time.monotonic() < ended_at:
            assert (await files.inspect(tree, path)).info.size == 4
            await asyncio.sleep(0.002)

    await asyncio.gather(*map(keep_busy, (signed, sealed) * 3))
    assert await file.read(0, 4) == b"text"
    assert is_locked(admin, path)
    assert not watch.done()
    admin.write(f"/abe/{path}2".replace("\\", "/"), b"")
    assert (await watch)[0].path == "f2"


async def test_an_expired_session_is_renewed_and_the_request_sent_again(
    keyed, link, krb5_conf, admin, path, monkeypatch
):
    krb5_conf(LIFETIME)
    monkeypatch.setattr(Session, "_pause", lambda _: None)  # As if the machine had been suspended.
    credentials = keyed()
    links = [link(credentials, encrypt=how) for how in (False, True, False, False)]
    signed, sealed, locking, orphaned = [await one.start() for one in links]
    file = await hold(locking, path)
    await asyncio.sleep(LIFETIME + 1.1)

    krb5_conf(kdc="127.0.0.1:1")
    with pytest.raises(DisconnectedError, match="no KDC"):
        await files.inspect(orphaned, path)
    krb5_conf()
    await asyncio.sleep(0.5)
    seen = await asyncio.gather(*(files.inspect(tree, path) for tree in (signed, sealed) * 5))
    assert {one.info.size for one in seen} == {4}
    # The unlock succeeds though the session has expired, and would fail if it were repeated.
    await file.call_checked(requests.unlock(file.handle, BYTE), requests.lock(file.handle, BYTE))
    assert is_locked(admin, path)
    assert [tree.session._renewals for tree in (signed, sealed, locking)] == [1, 1, 1]
    assert (await files.inspect(await links[-1].tree(), path)).info.size == 4


async def test_a_ticket_bridges_an_outage_of_the_kdc(keyed, link, krb5_conf, path, caplog):
    krb5_conf(LIFETIME)
    credentials = keyed()
    tree = await link(credentials).start()
    krb5_conf(kdc="127.0.0.1:1")
    while "cannot renew the ticket" not in caplog.text:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    assert (await link(credentials).start()).has_abe
    krb5_conf()
    await asyncio.sleep(LIFETIME / 2 + 1)
    assert tree.session._renewals == 1
    assert (await files.inspect(tree, path)).info.size == 4


async def test_while_the_controller_is_down(domain, keyed, link):
    credentials, by_password = keyed(), link(Credentials("gateway", PASSWORD, WORKGROUP))
    await link(credentials).start()
    domain.stop_dc()
    try:
        assert (await link(credentials).start()).has_abe
        with pytest.raises(DisconnectedError, match="cannot reach a domain controller"):
            await by_password.tree()
    finally:
        domain.start_dc()
        domain.files.wait_until("wbinfo --ping-dc")
    await asyncio.sleep(0.5)
    assert (await by_password.tree()).has_abe


def test_init_and_check_with_a_keytab(domain, scratch):
    folder = scratch()
    shutil.copy(domain.keytab("gateway"), folder / "gateway.keytab")
    (folder / "c").write_text(f"username=gateway@{REALM}\nkeytab=gateway.keytab\n")
    config = folder / "abegate.toml"
    options = f"--config {config} --credentials {folder}/c --state-dir {folder} --share abe --force"
    domain.files.run(f"abegate init {options} --smb-conf /etc/samba/smb.conf")
    assert f"smb://{domain.files.name}:445/abe" in config.read_text()
    domain.gw.run(f"abegate init {options} --server {domain.files.name} --acl windows")
    assert f"smb://{domain.files.name}:445/abe" in config.read_text()

    def check(host, nfs_keytab):
        export = domain.files.export("abe") | {"share": f"smb://{host}/abe", "credentials": "c"}
        site.write_config(folder, [export], nfs={"listen": "127.0.0.1:2050", "keytab": nfs_keytab})
        found = json.loads(domain.gw.attempt(f"abegate check --json --config {config}").stdout)
        return {one["check"]: (one["outcome"], one["detail"]) for one in found}

    found = check(domain.files.name, "/etc/krb5.keytab")
    for name in ("credentials", "NFS keytab", "keytab", "admin users", "folder"):
        assert found[name][0] == "ok", found
    (folder / "gateway.keytab").chmod(0o644)
    found = check(domain.files.address, "gateway.keytab")
    assert found["credentials"][0] == "warning"
    assert found["NFS keytab"] == (
        "failed",
        f"the keytab {folder}/gateway.keytab has no key for the nfs service",
    )
    assert found["keytab"] == ("failed", f"the KDC knows no service cifs/{domain.files.address}")
