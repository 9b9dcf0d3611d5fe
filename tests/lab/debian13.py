"""Runs a command at the top of the repository in a Debian 13 root, which the cache keeps.

The root has its own packages, .venv and cache. It shares the host's kernel and network.
"""

import os
import shutil
import sys
from pathlib import Path

from tests.lab.packages import bootstrap, cached, mirror, output

_REPOSITORY = Path(__file__).parents[2]
# What pip and apt need of the host to reach the same servers.
_NETWORK_FILES = ("etc/hosts", "etc/resolv.conf", "etc/ssl/certs/ca-certificates.crt")
_APT_SETTINGS = (
    "Acquire::http",
    "Acquire::https",
    "Acquire::Check-Date",
    "Acquire::Check-Valid-Until",
)
_NETWORK_VARIABLES = ("http_proxy", "https_proxy", "no_proxy", "PIP_INDEX_URL")
_ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin",
    "HOME": "/root",
    "LANG": "C.UTF-8",
    "PIP_CERT": "/etc/ssl/certs/ca-certificates.crt",
}
# Not chroot, which a process leaves when it joins a mount namespace, as the lab's do.
_ENTER = """
root=$1 repository=$2; shift 2
mount --bind "$root" "$root"
cd "$root"
for folder in dev proc sys; do mount --rbind /$folder $folder; done
mount -t tmpfs -o mode=755 none run
mount --bind "$TMPDIR" tmp
mkdir -p repository-under-test venv "$repository/.venv"
mount --bind "$repository" repository-under-test
mount --bind venv repository-under-test/.venv
pivot_root . mnt
umount --lazy /mnt
cd /repository-under-test
unset TMPDIR OLDPWD
exec "$@"
"""
_BACKPORTS = """
scripts/setup dev
apt-get update -qq
DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends -t trixie-backports samba >/dev/null
smbd --version | grep bpo || { echo "trixie-backports has no newer Samba" >&2; exit 1; }
export ABEGATE_TEST_KERNEL=newest
exec "$@"
"""


def _build(tree, scratch):
    print("Making a Debian 13 root", flush=True)
    bootstrap("trixie", ["ca-certificates"], tree)
    with (tree / "etc/apt/sources.list").open("a") as sources:
        sources.write(f"deb {mirror()} trixie-backports main\n")
    # No package may start its daemon, and none need wait for the disk.
    (tree / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    (tree / "usr/sbin/policy-rc.d").chmod(0o755)
    (tree / "etc/dpkg/dpkg.cfg.d/unsafe-io").write_text("force-unsafe-io\n")


def main(command):
    if has_backports := command[0] == "--backports":
        command = ["sh", "-ec", _BACKPORTS, "-", *command[1:]]
    root = cached("debian13-backports" if has_backports else "debian13", _build)
    for name in _NETWORK_FILES:
        (root / name).unlink(missing_ok=True)  # A link would lead to the host's own.
        shutil.copy(Path("/", name), root / name)
    apt = output("apt-config", "dump", "--no-empty", *_APT_SETTINGS)
    (root / "etc/apt/apt.conf.d/50host").write_text(apt)
    kept = (*_NETWORK_VARIABLES, "TERM", "TMPDIR")
    environment = {name: os.environ[name] for name in kept if name in os.environ} | _ENVIRONMENT
    enter = ["unshare", "--mount", "sh", "-ec", _ENTER, "-", root, _REPOSITORY]
    os.execvpe("unshare", [*enter, *command], environment)


if __name__ == "__main__":
    main(sys.argv[1:])
