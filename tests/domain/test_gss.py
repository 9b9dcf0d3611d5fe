"""RPCSEC_GSS itself, with tickets from the real controller."""

import os
import shutil
import time
from contextlib import closing

import gssapi
import pytest

from gateway.common.errors import SetupError
from gateway.config.loading import load_config
from gateway.nfs.keytab import load_keytab
from tests.lab import directory, gss, site
from tests.lab.directory import DNS_NAME, REALM
from tests.lab.domain import ETC, NFS_PRINCIPAL
from tests.lab.domain_gateway import DomainGateway
from tests.lab.gss import SERVICES, Denied, GssUser, NoContext, Unserved, opaque, words

SKEW_SECONDS = 4
SPNEGO = gssapi.OID.from_int_seq("1.3.6.1.5.5.2")


@pytest.fixture(scope="module")
def shared_gateway(domain, scratch):
    folder = scratch()
    shutil.copy(domain.keytab(NFS_PRINCIPAL), folder / "keytab")
    (folder / "krb5.conf").write_text(f"{ETC['/etc/krb5.conf']}clockskew = {SKEW_SECONDS}\n")
    environment = os.environ | {
        "KRB5_CONFIG": str(folder / "krb5.conf"),
        # Neither may matter.
        "KRB5_KTNAME": "/nowhere",
        "KRB5RCACHEDIR": "/nowhere",
    }
    exports = [domain.files.export("abe", sec="krb5:krb5i:krb5p", encrypt=True)]
    with domain.network.entered():
        gateway = DomainGateway(
            domain.gw, folder, exports, environment=environment, nfs={"keytab": "keytab"}
        )
    with closing(gateway):
        yield gateway


@pytest.fixture(scope="module")
def ticket(domain):
    return domain.ticket("alice")


def ping(session, user, sequence, **how):
    session.send(user.head(sequence, **how) + user.body(sequence))
    assert not user.results(session, sequence).remaining


def refusal(kind, action, *arguments, **how):
    with pytest.raises(kind) as caught:
        action(*arguments, **how)
    return caught.value.args[0]


def send(session, record):
    session.send(record)
    gss.reply(session)


def flipped(data, index):
    return data[:index] + bytes([data[index] ^ 1]) + data[index + 1 :]


@pytest.mark.parametrize("flavor", SERVICES)
def test_each_service_carries_the_largest_write_and_read(gateway, ticket, new_folder, smb, flavor):
    alice, path = gss.client(gateway, ticket, flavor), new_folder(acl="alice:f") + "/file"
    for content in (os.urandom(2**20), b"odd"):
        alice.put(path, content)
        assert alice.contents(path) == smb["alice"].contents(path) == content


@pytest.mark.parametrize("flavor", SERVICES)
def test_an_altered_call_is_refused_and_the_context_lives_on(gateway, ticket, flavor):
    session = gateway.connect()
    user = GssUser(ticket, flavor).sign_in(session)
    head, body = user.head(5), user.body(5)
    weaker = head[:44] + words(SERVICES[flavor] % 3 + 1) + head[48:]
    unsigned = head[:68] + words(0, 0)
    # The xid, procedure, sequence number, handle and checksum.
    for altered in (*(flipped(head, i) for i in (3, 23, 41, 60, len(head) - 1)), weaker, unsigned):
        assert refusal(Denied, send, session, altered + body) == gss.CREDPROBLEM
    ping(session, user, 5)
    if flavor != "krb5":
        forgeries = [
            lambda n: flipped(user.body(n, b"arguments..."), 12),
            lambda n: flipped(user.body(n), len(user.body(n)) - 1),
            lambda n: user.body(n - 1),
            lambda n: user.body(n)[:-8],
            lambda n: opaque(user.context.wrap(words(n), encrypt=False).message),
            lambda n: b"",
        ]
        for n, forge in enumerate(forgeries, start=6):
            assert refusal(Unserved, send, session, user.head(n) + forge(n)) == gss.GARBAGE_ARGS
    ping(session, user, 20)
    assert f"as alice@{REALM}: its header does not match its checksum" in gateway.log


@pytest.mark.parametrize("flavor", SERVICES)
def test_each_number_in_the_window_is_served_once_on_any_connection(gateway, ticket, flavor):
    one, other = gateway.connect(), gateway.connect()
    user = GssUser(ticket, flavor).sign_in(one)
    top = user.window + 100
    for session, number in ((one, 50), (other, top), (one, 101), (other, top - 1)):
        ping(session, user, number)
    for session, number in ((one, top), (other, 101)):
        session.send(user.head(number) + user.body(number))
        ping(session, user, number + 5000 if number == 101 else number - 2)  # The next reply.
    with pytest.raises(ConnectionResetError):
        ping(other, user, 100)
    ping(one, user, 2**31 - 1)
    assert refusal(Denied, ping, one, user, 2**31) == gss.CTXPROBLEM


def test_a_replayed_exchange_is_of_no_use(domain, start_gateway, ticket):
    # With the usual clock skew, so that the token stays good however long this takes.
    gateway = start_gateway(domain.files.export("abe"), nfs={"keytab": "/etc/krb5.keytab"})
    session = gateway.connect()
    user = GssUser(ticket, "krb5").sign_in(session)
    ping(session, user, 1)
    # More than the gateway keeps of contexts that have yet to be used.
    handles = [gss.offer(session, user.token)[0] for _ in range(1100)]
    replayed = user.head(1).replace(user.handle, handles[-1])
    assert refusal(Denied, send, session, replayed) == gss.CREDPROBLEM
    ping(session, user, 2)


def test_a_context_ends_with_its_ticket_or_when_its_owner_destroys_it(gateway, domain, ticket):
    session, lifetime = gateway.connect(), 5
    short_lived = gateway.folder / "ticket"
    # Samba gives nothing for so brief a ticket-granting ticket, so this is for the service itself.
    domain.gw.run(
        f"kinit -c {short_lived} -l {lifetime}s -S {NFS_PRINCIPAL} bob", directory.PASSWORD
    )
    ends_at = time.time() + lifetime + SKEW_SECONDS
    brief = GssUser(short_lived).sign_in(session)
    late = {
        "Ticket expired": GssUser(short_lived).context.step(),
        "Clock skew too great": GssUser(ticket).context.step(),
    }
    ping(session, brief, 1)
    for flavor in SERVICES:
        user = GssUser(ticket, flavor).sign_in(session)
        forged = flipped(user.head(1, gss.DESTROY), 3)
        assert refusal(Denied, send, session, forged) == gss.CREDPROBLEM
        ping(session, user, 1, purpose=gss.DESTROY)
        assert refusal(Denied, ping, session, user, 2) == gss.CREDPROBLEM
    time.sleep(max(0, ends_at + 1 - time.time()))
    assert refusal(Denied, ping, session, brief, 2) == gss.CTXPROBLEM
    for cause, token in late.items():
        refusal(NoContext, gss.offer, session, token)
        assert f"refused a Kerberos ticket from 127.0.0.1: {cause}" in gateway.log


def test_an_exchange_may_take_two_steps_and_is_no_context_before_the_last(gateway, ticket):
    session, flags = gateway.connect(), [gssapi.RequirementFlag.dce_style]
    ping(session, GssUser(ticket, "krb5", flags=flags).sign_in(session), 1)
    user = GssUser(ticket, "krb5", flags=flags)
    user.handle, _, token, verifier = gss.offer(session, user.context.step())
    user.context.step(token)
    assert not verifier
    assert refusal(Denied, ping, session, user, 1) == gss.CREDPROBLEM


def test_what_is_no_kerberos_ticket_for_nfs_makes_no_context(gateway, ticket):
    session = gateway.connect()
    user = GssUser(ticket).sign_in(session)
    wrapped = GssUser(ticket, mech=SPNEGO).context.step()
    for_smb = GssUser(ticket, target=f"cifs/files.{DNS_NAME}").context.step()
    altered = flipped(user.token, len(user.token) // 2)
    for token in (b"", b"\x60\x80junk", bytes(2**16), user.token[:99], altered, wrapped, for_smb):
        refusal(NoContext, gss.offer, session, token)
    for handle in (b"unknown", user.handle):
        refusal(NoContext, gss.offer, session, user.token, gss.CONTINUE_INIT, handle)
    assert refusal(Unserved, gss.offer, session, bytes(2**20)) == gss.GARBAGE_ARGS
    for problem, head in [
        (gss.REJECTEDCRED, gss.header(gss.INIT, version=2)),
        (gss.BADCRED, gss.header(gss.INIT, procedure=1)),
        (gss.BADCRED, gss.header(gss.DESTROY, handle=user.handle, procedure=1)),
        (gss.BADCRED, gss.header(gss.DATA, handle=user.handle, version=2)),
        (gss.BADCRED, gss.header(gss.DATA, handle=user.handle, service=4)),
        (gss.BADCRED, gss.header(4, handle=user.handle)),
    ]:
        assert refusal(Denied, send, session, head + words(0, 0)) == problem
    ping(session, user, 1)


def test_a_replaced_keytab_works_at_once_and_an_old_one_is_named_in_the_log(gateway, domain):
    target, session, keytab = f"nfs/alias.{DNS_NAME}", gateway.connect(), gateway.folder / "keytab"
    domain.ldif(directory.new_computer("alias", "nfs"))
    shutil.copy(domain.keytab(target), keytab)
    try:
        before = GssUser(domain.ticket("alice"), target=target).sign_in(session)
        domain.dc.run("samba-tool user setpassword 'ALIAS$' --random-password")
        ticket = domain.ticket("alice")
        refusal(NoContext, GssUser(ticket, target=target).sign_in, session)
        assert f"{target}@{REALM} kvno 2 not found in keytab" in gateway.log
        domain.dc.run(f"samba-tool domain exportkeytab {keytab}.new --principal={target}")
        keytab.with_suffix(".new").replace(keytab)
        ping(session, GssUser(ticket, target=target).sign_in(session), 1)
        ping(session, before, 1)
    finally:
        shutil.copy(domain.keytab(NFS_PRINCIPAL), keytab)


def test_the_keytab_is_checked_at_the_start_and_gives_the_realm(domain, tmp_path):
    def load(keytab):
        exports = [domain.files.export("abe", sec="sys:krb5i")]
        config = site.write_config(tmp_path, exports, nfs={"keytab": keytab} if keytab else {})
        return load_keytab(load_config(config))

    ours, two = domain.keytab(NFS_PRINCIPAL), tmp_path / "two"
    assert load(ours).realm == REALM
    add = "addent -password -p nfs/gw@OTHER.EXAMPLE -k 1 -e aes256-cts"
    domain.gw.run("ktutil", f"rkt {ours}\n{add}\nsecret\nwkt {two}\n")
    assert load(two).realm == ""
    for keytab, cause in [
        (None, "the export /abe has sec=krb5i, but there is no keytab"),
        ("missing", "cannot read the keytab .*missing: No such file"),
        ("abegate.toml", "cannot use .*abegate.toml as a keytab"),
        (domain.keytab("gateway"), "has no key for the nfs service"),
    ]:
        with pytest.raises(SetupError, match=cause):
            load(keytab)
