"""Runs a command with Samba 4.22 on Debian 12, installing nothing.

The packages of bookworm-backports are laid over /usr, in the command's own mount namespace.
"""

import os
import re
import sys

from tests.lab.packages import apt_options, cached, output, unpack

_PACKAGES = ("samba", "samba-ad-dc", "samba-ad-provision", "smbclient", "winbind", "ldb-tools")
_OVERLAY = 'mount -t overlay -o "ro,lowerdir=$0/usr:/usr" overlay /usr; exec "$@"'


def samba_version(*prefix):
    """Such as (4, 17)."""
    return tuple(map(int, re.findall(r"\d+", output(*prefix, "smbd", "--version"))[:2]))


def _download(tree, scratch):
    options = apt_options(scratch, "bookworm", "bookworm-backports")
    options += ["-y", "--download-only", "--no-install-recommends", "-t", "bookworm-backports"]
    output("apt-get", *options, "install", *_PACKAGES)
    unpack(scratch / "archives", tree)


def main(command):
    if samba_version() < (4, 22):
        prefix = ["unshare", "--mount", "sh", "-ec", _OVERLAY, cached("newer-samba", _download)]
        assert samba_version(*prefix) >= (4, 22), "the overlay has no effect"
        command = [*prefix, *command]
    os.execvp(command[0], command)


if __name__ == "__main__":
    main(sys.argv[1:])
