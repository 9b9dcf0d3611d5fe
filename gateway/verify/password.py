"""Getting the user's own password. It goes to the SMB server's sign-in and nowhere else."""

import getpass
import sys
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.common.text import escape_controls
from gateway.config.credentials import Credentials, load_credentials


def credentials_of(account: str, file: Path | None, from_stdin: bool) -> Credentials:
    domain, _, name = account.rpartition("\\")
    if file is None:
        return Credentials(name, _typed(account, from_stdin), domain)
    stored = load_credentials(file)
    if stored.keytab:
        raise SetupError(f"{file} gives a keytab", f"give the password of {account}")
    # Comparing one user over NFS with another over SMB would report nonsense.
    if stored.username.partition("@")[0].casefold() != name.partition("@")[0].casefold():
        raise SetupError(
            f"{file} is for {stored.account}, not {account}",
            stored.hint or "give the user's own credentials",
        )
    return Credentials(name, stored.password, stored.domain or domain, hint=stored.hint)


def _typed(account: str, from_stdin: bool) -> str:
    if not (from_stdin or sys.stdin.isatty()):
        raise SetupError(
            "there is no terminal to ask for the password on",
            "use --password-stdin or --credentials",
        )
    try:
        if from_stdin:
            password = sys.stdin.buffer.readline().decode().removesuffix("\n").removesuffix("\r")
        else:
            password = getpass.getpass(f"SMB password of {escape_controls(account)}: ")
    except UnicodeError:
        raise SetupError("the password is not UTF-8", "give it in UTF-8") from None
    if not password:
        raise SetupError("the password is empty", f"give that of {account}")
    return password
