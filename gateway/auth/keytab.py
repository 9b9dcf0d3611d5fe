"""What a keytab holds."""

import importlib.util
import os
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials


def require_kerberos() -> None:
    if not all(map(importlib.util.find_spec, ("gssapi", "krb5"))):
        raise SetupError(
            "a keytab is configured, but Kerberos support is not installed",
            "install abegate with its extra: pip install '.[kerberos]'",
        )


def principals_in(keytab: Path) -> set[str]:
    require_kerberos()
    import krb5

    try:
        keytab.open("rb").close()  # The library's own message would not give the cause.
        context = krb5.init_context()
        entries = krb5.kt_resolve(context, b"FILE:" + os.fsencode(keytab))
        return {str(entry.principal) for entry in entries}
    except OSError as error:
        raise SetupError(
            f"cannot read the keytab {keytab}: {error.strerror}",
            "correct the path or its permissions",
        ) from None
    except (krb5.Krb5Error, UnicodeError) as error:
        raise SetupError(f"cannot use {keytab} as a keytab: {error}", "export it again") from None


def principal_of(credentials: Credentials) -> str:
    """The account as its keytab spells it. Active Directory ignores case, and keytabs do not."""
    assert credentials.keytab
    keytab, name, realm = credentials.keytab, credentials.username, credentials.domain
    try:
        held = principals_in(keytab)
    except SetupError as error:
        raise SetupError(error.cause, credentials.hint or error.remedy) from None
    wanted = f"{name}@{realm}" if realm else name
    named = [one for one in sorted(held) if one.rpartition("@")[0].casefold() == name.casefold()]
    found = [one for one in named if one.casefold() == wanted.casefold()]
    if not found and "." not in realm:  # A NetBIOS name does not tell the realm.
        found = named
    if len({one.casefold() for one in found}) == 1:
        return wanted if wanted in found else found[0]
    if found:
        raise SetupError(
            f"the keytab {keytab} has {name} in several realms: {', '.join(found)}",
            "give the realm as domain=… in the credentials file",
        )
    raise SetupError(
        f"the keytab {keytab} has no key for {wanted}, only for {', '.join(sorted(held))}"
        if held
        else f"the keytab {keytab} is empty",
        credentials.hint or "correct the credentials file, or export that account's keytab",
    )
