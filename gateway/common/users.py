"""Users as an NFS request names them, before anybody has said which account that is."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class UnixUser:
    """The uid and gids of an AUTH_SYS credential (RFC 5531 appendix A)."""

    uid: int
    # The primary group first.
    gids: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class KerberosUser:
    """The principal behind an RPCSEC_GSS context."""

    # As Kerberos writes it, such as alice@EXAMPLE.COM.
    principal: str
    # Whether its realm is that of the gateway's keytab.
    is_of_own_realm: bool
    # From the ticket's PAC, if it has one. Active Directory gives one account tickets under several
    # names, and a computer PC$ even under the name pc.
    account_name: str = ""
    account_sid: str = ""


User = UnixUser | KerberosUser
