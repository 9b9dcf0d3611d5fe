"""The programs that `init --prepare-samba` runs: those of Samba, and useradd."""

import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from gateway.common.errors import SetupError

_SECONDS = 60


def find(tool: str) -> Path:
    found = shutil.which(tool, path=os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin")))
    if not found:
        raise SetupError(f"cannot find {tool}", "run this on the Samba server itself")
    return Path(found).absolute()


def run(tool: str, *arguments: str, text: str = "") -> str:
    """Run a program, and return its output. `text` is its input, which no other user can see."""
    try:
        done = subprocess.run(
            [find(tool), *arguments],
            input=text,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(f"cannot run {tool}: {error}", "check its install") from None
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).split())
        raise SetupError(f"{tool} failed: {said}", "put that right, and run this again")
    return done.stdout


def has_smb_account(smb_conf: Path, name: str) -> bool:
    listed = run("pdbedit", f"--configfile={smb_conf}", "--list").splitlines()
    return name.casefold() in (line.partition(":")[0].casefold() for line in listed)


def reload(smb_conf: Path) -> None:
    """Have a running smbd read its files again. One that is stopped will as it starts."""
    with suppress(SetupError):
        run("smbcontrol", f"--configfile={smb_conf}", "smbd", "reload-config")
