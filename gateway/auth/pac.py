"""Whose ticket it is, by the word of Active Directory (MS-PAC 2.5)."""

import functools

from impacket.krb5.pac import VALIDATION_INFO


@functools.lru_cache(maxsize=256)
def account_in(logon_info: bytes) -> tuple[str, str]:
    """Return the account's name and SID from a PAC's logon information. Raises ValueError."""
    try:
        parsed = VALIDATION_INFO()
        parsed.fromString(logon_info)
        parsed.fromStringReferents(logon_info[len(parsed.getData()) :])
        account = parsed["Data"]
        domain = account["LogonDomainId"].formatCanonical()
        return account["EffectiveName"], f"{domain}-{account['UserId']}"
    except Exception as error:  # impacket has no class of its own for this.
        raise ValueError(f"its PAC cannot be read: {error}") from error
