"""The files by which a standalone Samba takes the gateway's tickets, and nobody else's.

smb.conf includes them by the client's address, so they apply only to the gateway's connections.
smbd runs what they say as root, so the gateway's own user must not be able to write them.
"""

import shlex
from pathlib import Path
from typing import NamedTuple

from gateway.auth.private_realm import REALM

KEYTAB = "smbd.keytab"
_SCRIPT = "require-enabled-account"

NAMES = (KEYTAB, _SCRIPT)
HEADER = "# For abegate's own connections. Other clients never read this file.\n"

_SETTINGS = """\
[global]
kerberos method = dedicated keytab
dedicated keytab file = {keytab}
realm = {realm}
username map script = {script}
username map cache time = 0
map to guest = never
"""

# It maps no name, since Samba leaves Domain Users out of a mapped name's token.
_REFUSING = """\
#!/bin/sh
# smbd asks this about each name that abegate signs in with. A ticket skips Samba's own checks of
# an account, so print a name that nobody has unless it is an enabled user's, and not root's.
name=${{1##*\\\\}}
flags=$({pdbedit} --configfile={smb_conf} --verbose --user="$name" 2>/dev/null |
    sed -n 's/^Account Flags: *//p')
case $flags in
*[DL]*) ;;
*U*) uid=$(id -u -- "$name" 2>/dev/null) && [ "$uid" != 0 ] && exit ;;
esac
echo refused:by:abegate
"""


class SambaFile(NamedTuple):
    """One file for root to own."""

    path: Path
    content: bytes
    mode: int


def include_lines(directory: Path) -> str:
    """Return the lines for the very end of smb.conf. %I is the client's address."""
    return f"\n[global]\n# Added by abegate. Keep it last.\ninclude = {directory}/%I.conf\n"


def private_realm_files(
    directory: Path, address: str, keytab: bytes, smb_conf: Path, pdbedit: Path, more: str = ""
) -> list[SambaFile]:
    """Return the files for a gateway that connects from `address`, and holds this keytab too.

    `more` is further settings for those connections.
    """
    script = _REFUSING.format(
        pdbedit=shlex.quote(str(pdbedit)), smb_conf=shlex.quote(str(smb_conf))
    )
    settings = _SETTINGS.format(
        keytab=directory / KEYTAB, realm=REALM, script=shlex.quote(str(directory / _SCRIPT))
    )
    return [
        SambaFile(directory / KEYTAB, keytab, 0o600),
        SambaFile(directory / _SCRIPT, script.encode(), 0o755),
        # Last, so that it never names a missing file. smbd reads it as each user too.
        SambaFile(
            directory / f"{address}.conf",
            f"{HEADER}{settings}{more}\n[global]\n".encode(),
            0o644,
        ),
    ]
