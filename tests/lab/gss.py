"""RPCSEC_GSS for the tests' NFS client, framed by hand from RFC 2203.

alice = gss.client(gateway, domain.ticket("alice"), "krb5p")
bob = Client(alice.session, GssUser(domain.ticket("bob"), "krb5p"))
"""

import struct
import zlib

import gssapi

from gateway.nfs.wire import basics, sessions
from gateway.nfs.wire.numbers import Op
from gateway.rpc.xdr import Reader
from tests.lab.directory import REALM
from tests.lab.domain import NFS_PRINCIPAL
from tests.lab.nfs import Client

DATA, INIT, CONTINUE_INIT, DESTROY = range(4)
SERVICES = {"krb5": 1, "krb5i": 2, "krb5p": 3}
BADCRED, REJECTEDCRED, CREDPROBLEM, CTXPROBLEM = 1, 2, 13, 14
GARBAGE_ARGS = 4


def operations(names):
    return basics.bitmap_of(basics.bits_of(Op[name] for name in names.split()))


AS_LINUX_ASKS = sessions.MachineCredential(
    operations("BIND_CONN_TO_SESSION EXCHANGE_ID CREATE_SESSION DESTROY_SESSION DESTROY_CLIENTID"),
    operations(
        "CLOSE OPEN_DOWNGRADE LOCKU DELEGRETURN COMMIT SECINFO SECINFO_NO_NAME LAYOUTRETURN"
        " TEST_STATEID FREE_STATEID WRITE"
    ),
)


class Denied(Exception):
    """A call refused with AUTH_ERROR. Its argument is the auth_stat."""


class Unserved(Exception):
    """A call that was accepted and not run. Its argument is the accept_stat."""


class NoContext(Exception):
    """A failed RPCSEC_GSS_INIT. Its argument is the major status."""


def words(*values):
    return struct.pack(f">{len(values)}I", *values)


def opaque(data):
    return words(len(data)) + data + bytes(-len(data) % 4)


def header(purpose, sequence=0, service=1, handle=b"", procedure=0, version=1):
    credential = words(version, purpose, sequence, service) + opaque(handle)
    return words(sequence, 0, 2, 100003, 4, procedure, 6) + opaque(credential)


def reply(session):
    """Its xid, its verifier and the rest."""
    reader = session.receive()
    xid, _, is_denied = reader.word(), reader.word(), reader.word()
    if is_denied:
        assert reader.word() == 1
        raise Denied(reader.word())
    _, verifier = reader.word(), bytes(reader.opaque())
    if outcome := reader.word():
        raise Unserved(outcome)
    return xid, verifier, reader


def offer(session, token, purpose=INIT, handle=b""):
    """One step of making a context. Gives the handle, window, token and verifier."""
    session.send(header(purpose, handle=handle) + words(0, 0) + opaque(token))
    _, verifier, reader = reply(session)
    handle, major, _ = bytes(reader.opaque()), reader.word(), reader.word()
    window, token = reader.word(), bytes(reader.opaque())
    if major > 1:
        assert (handle, token, verifier) == (b"", b"", b"")
        raise NoContext(major)
    return handle, window, token, verifier


class GssUser:
    """Stands where a `User` would. It makes its context at its first call, with one gateway."""

    def __init__(self, ticket, flavor="krb5i", target=NFS_PRINCIPAL, flags=(), mech=None):
        credentials = gssapi.Credentials(usage="initiate", store={"ccache": f"FILE:{ticket}"})
        self.flavor = flavor
        self.uid = zlib.crc32(bytes(credentials.name))  # `Client` names its open-owner by it.
        self.handle = None
        self.sequence = 0
        self.context = gssapi.SecurityContext(
            name=gssapi.Name(f"{target}@{REALM}", gssapi.NameType.kerberos_principal),
            creds=credentials,
            flags=[gssapi.RequirementFlag.mutual_authentication, *flags],
            mech=mech or gssapi.MechType.kerberos,
        )

    def sign_in(self, session):
        self.token = token = self.context.step()
        purpose, handle = INIT, b""
        while token:
            handle, self.window, token, verifier = offer(session, token, purpose, handle)
            purpose, token = CONTINUE_INIT, token and self.context.step(token)
        self.context.verify_signature(words(self.window), verifier)
        self.handle = handle
        return self

    def exchange(self, session, arguments):
        if self.handle is None:
            self.sign_in(session)
        self.sequence += 1
        session.send(self.head(self.sequence, procedure=1) + self.body(self.sequence, arguments))
        return self.results(session, self.sequence)

    def head(self, sequence, purpose=DATA, **how):
        signed = header(purpose, sequence, SERVICES[self.flavor], self.handle, **how)
        return signed + words(6) + opaque(self.context.get_signature(signed))

    def body(self, sequence, arguments=b""):
        message = words(sequence) + arguments
        if self.flavor == "krb5i":
            return opaque(message) + opaque(self.context.get_signature(message))
        return opaque(self.context.encrypt(message)) if self.flavor == "krb5p" else arguments

    def results(self, session, sequence):
        """Reads the next reply, which must be the genuine one to that call."""
        xid, verifier, reader = reply(session)
        assert xid == sequence
        self.context.verify_signature(words(sequence), verifier)
        if self.flavor == "krb5":
            return reader
        message = bytes(reader.opaque())
        if self.flavor == "krb5i":
            self.context.verify_signature(message, bytes(reader.opaque()))
        else:
            message, was_encrypted, _ = self.context.unwrap(message)
            assert was_encrypted
        assert not reader.remaining
        assert message[:4] == words(sequence)
        return Reader(message[4:])


def client(gateway, ticket, flavor="krb5i"):
    """A user in a session of their own."""
    return Client(gateway.session(), GssUser(ticket, flavor))


def machine(gateway, ticket, owner=b""):
    """A machine credential, in a session that it protects as Linux does."""
    session, user = gateway.connect(), GssUser(ticket)
    session.establish(owner, user=user, protection=AS_LINUX_ASKS)
    session.finish_reclaim()
    return Client(session, user)
