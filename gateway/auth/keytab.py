"""What a keytab holds."""

import importlib.util
import os
from pathlib import Path

from gateway.common.errors import SetupError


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
