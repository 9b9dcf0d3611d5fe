"""Users' tickets for a standalone Samba, from a realm that has no KDC.

smbd and the gateway both hold the key of the realm's one service. So the gateway can issue a
service ticket for any user itself (RFC 4120 5.3), and present it as any client would (RFC 4121).
The tickets have no PAC, so Samba builds the user's token from its own accounts. They skip Samba's
check that an account is enabled, which `samba_files.py` puts back.

The types and ciphers are impacket's, so none of this needs the `kerberos` extra.
"""

import secrets
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Final

from impacket import spnego
from impacket.krb5 import asn1, constants, crypto, gssapi, keytab
from pyasn1.codec.der import decoder, encoder

from gateway.auth.context import require_nameable
from gateway.auth.errors import SignInError
from gateway.auth.ticket import Ticket

REALM: Final = "ABEGATE"
_SERVICE = ("cifs", "smbd")
_LIFETIME = timedelta(hours=1)
# As much as Kerberos allows two clocks to differ.
_SKEW = timedelta(minutes=5)
_AES_256 = constants.EncryptionTypes.aes256_cts_hmac_sha1_96.value
_KEY_SIZE, _BLOCK_SIZE = 32, 16
_KEYTAB_VERSION = b"\x05\x02"
# The key usages of RFC 4120 7.5.1.
_IN_TICKET, _IN_AUTHENTICATOR, _IN_AP_REP = 2, 11, 12
# RFC 4121 4.1 and 4.1.1.
_AP_REQ, _AP_REP, _GSS_CHECKSUM = b"\1\0", b"\2\0", 0x8003
_KERBEROS = spnego.TypesMech["KRB5 - Kerberos 5"]


def new_keytab() -> bytes:
    """Return the contents of a keytab with a new random key for the realm's service."""
    principal = keytab.KeytabPrincipal()
    principal.header1["num_components"] = len(_SERVICE)
    principal.header2["name_type"] = constants.PrincipalNameType.NT_PRINCIPAL.value
    principal.realm = _counted(REALM.encode())
    principal.components = [_counted(part.encode()) for part in _SERVICE]
    key = keytab.KeyBlock()
    key["keytype"] = _AES_256
    key["keyvalue"] = _counted(secrets.token_bytes(_KEY_SIZE))
    entry = keytab.KeytabEntry.KeytabEntryMainpart()
    entry["principal"] = principal
    entry["timestamp"] = int(time.time())
    entry["vno8"] = 1
    entry["keyblock"] = key
    entry["size"] = len(entry.getData()) - 4
    return _KEYTAB_VERSION + bytes(entry.getData())


class PrivateRealm:
    """The `Impersonator` for a standalone Samba.

    It reads the keytab for each ticket, so a replaced one works at once.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def ticket_name(self, account: str) -> str:
        return account

    def new_context(self, account: str, host: str) -> "_Context":
        require_nameable(account)
        return _Context(account, self._service_key())

    def _service_key(self) -> Any:
        remedy = "give the gateway a copy of the keytab that smbd has"
        try:
            data = self._path.read_bytes()
        except OSError as error:
            raise SignInError(f"cannot read {self._path}: {error.strerror}", remedy) from None
        principal = f"{'/'.join(_SERVICE)}@{REALM}"
        try:
            found = keytab.Keytab(data).getKey(principal, _AES_256, ignoreRealm=False)
            return crypto.Key(_AES_256, found["keyvalue"]["data"])
        except Exception:  # impacket raises errors of any class, or finds nothing.
            raise SignInError(f"{self._path} holds no key for {principal}", remedy) from None


class _Context:
    """A `SignInContext` that issues its own ticket, and requires mutual authentication."""

    def __init__(self, account: str, service_key: Any) -> None:
        self._account = account
        self._service_key = service_key
        self._key = crypto.Key(_AES_256, secrets.token_bytes(_KEY_SIZE))
        self._now = datetime.now(UTC)
        self.ticket = Ticket("", self._now.timestamp(), _LIFETIME.total_seconds())
        self.complete = False
        self.session_key = b""

    def step(self, in_token: bytes | None = None) -> bytes | None:
        if in_token is None:
            offer = spnego.SPNEGO_NegTokenInit()
            offer["MechTypes"] = [_KERBEROS]
            offer["MechToken"] = _framed(_AP_REQ + encoder.encode(self._ap_req()))
            return bytes(offer.getData())
        self.session_key = self._verified_key(spnego.SPNEGO_NegTokenResp(in_token)["ResponseToken"])
        self.complete = True
        return None

    def _ap_req(self) -> Any:
        """Return the KRB_AP_REQ (RFC 4120 5.5.1)."""
        request = asn1.AP_REQ()
        request["pvno"] = 5
        request["msg-type"] = constants.ApplicationTagNumbers.AP_REQ.value
        request["ap-options"] = constants.encodeFlags([constants.APOptions.mutual_required.value])
        ticket = request["ticket"]
        ticket["tkt-vno"] = 5
        ticket["realm"] = REALM
        _set_name(ticket["sname"], *_SERVICE)
        _encrypt(ticket["enc-part"], self._service_key, _IN_TICKET, self._ticket_part())
        _encrypt(request["authenticator"], self._key, _IN_AUTHENTICATOR, self._authenticator())
        return request

    def _ticket_part(self) -> Any:
        part = asn1.EncTicketPart()
        part["flags"] = constants.encodeFlags([])
        part["key"]["keytype"] = _AES_256
        part["key"]["keyvalue"] = self._key.contents
        part["crealm"] = REALM
        _set_name(part["cname"], self._account)
        part["transited"]["tr-type"] = 1
        part["transited"]["contents"] = b""
        part["authtime"] = _kerberos_time(self._now - _SKEW)
        part["endtime"] = _kerberos_time(self._now + _LIFETIME)
        return part

    def _authenticator(self) -> Any:
        checksum = gssapi.CheckSumField()
        checksum["Lgth"] = 16
        checksum["Flags"] = gssapi.GSS_C_MUTUAL_FLAG | gssapi.GSS_C_INTEG_FLAG
        part = asn1.Authenticator()
        part["authenticator-vno"] = 5
        part["crealm"] = REALM
        _set_name(part["cname"], self._account)
        part["cksum"]["cksumtype"] = _GSS_CHECKSUM
        part["cksum"]["checksum"] = checksum.getData()
        part["cusec"] = self._now.microsecond
        part["ctime"] = _kerberos_time(self._now)
        part["seq-number"] = secrets.randbits(30)
        return part

    def _verified_key(self, token: bytes) -> bytes:
        """Return the session key, if the KRB_AP_REP shows that the server could read the ticket."""
        body = bytes(gssapi.MechIndepToken.from_bytes(token).data)
        if not body.startswith(_AP_REP):
            raise ValueError("the server did not accept the ticket")
        reply, _ = decoder.decode(body.removeprefix(_AP_REP), asn1Spec=asn1.AP_REP())
        plain = crypto.decrypt(self._key, _IN_AP_REP, bytes(reply["enc-part"]["cipher"]))
        part, _ = decoder.decode(plain, asn1Spec=asn1.EncAPRepPart())
        if (part["ctime"], part["cusec"]) != (_kerberos_time(self._now), self._now.microsecond):
            raise ValueError("the server's reply is to another sign-in")
        return bytes(part["subkey"]["keyvalue"] if part["subkey"].isValue else self._key.contents)


def _framed(inner: bytes) -> bytes:
    """Return an InitialContextToken for Kerberos (RFC 2743 3.1)."""
    return b"".join(gssapi.MechIndepToken(inner).to_bytes())


def _set_name(name: Any, *parts: str) -> None:
    name["name-type"] = constants.PrincipalNameType.NT_PRINCIPAL.value
    name["name-string"].extend(part.encode() for part in parts)


def _encrypt(target: Any, key: Any, usage: int, plain: Any) -> None:
    confounder = secrets.token_bytes(_BLOCK_SIZE)
    target["etype"] = _AES_256
    target["cipher"] = crypto.encrypt(key, usage, encoder.encode(plain), confounder)


def _kerberos_time(moment: datetime) -> str:
    return f"{moment:%Y%m%d%H%M%S}Z"


def _counted(data: bytes) -> Any:
    string = keytab.CountedOctetString()
    string["length"] = len(data)
    string["data"] = data
    return string
