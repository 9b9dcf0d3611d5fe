"""What `abegate verify` takes, and what it prints."""

import contextlib
import os
import pty
import re
import subprocess
import sys

import pytest

from gateway.acl import rights
from gateway.common.errors import CommandError
from tests.lab import site

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("path", "options", "typed", "complaint"),
    [
        ("/abe", ["--password-stdin"], "wrong\n", "did not let LAB\\alice sign in"),
        ("/abe", ["--password-stdin"], "", "password is empty"),
        ("/abe", [], "", "no terminal"),
        ("/abe", ["--password-stdin", "--credentials=file"], "", "use one"),
        ("/abe", ["--server=127.0.0.1:port"], "", "no host and port"),
        ("/abe/../plain", [], "", "name the folder directly"),
        ("/abe/absent", [], "", "absent"),
        ("/abes", [], "", "in no export"),
    ],
)
def test_a_mistake_is_named(verify, gateway, path, options, typed, complaint):
    with pytest.raises(CommandError, match=re.escape(complaint)):
        verify.run(gateway, path, *options, typed=typed)


def test_a_credentials_file_must_be_the_users_own(verify, gateway, example, tmp_path):
    file = tmp_path / "alice.cred"
    file.touch(0o600)
    file.write_text(f"username=Alice\npassword={site.PASSWORD}\n")
    done = verify.run(gateway, example, "--credentials", file, user=str(site.UIDS["alice"]))
    assert (done.exit_code, done.stdout) == (
        0,
        "Compared 1 folder and 3 files as LAB\\alice, through pysmb: no differences.\n",
    )
    with pytest.raises(CommandError, match="is for Alice, not"):
        verify.run(gateway, example, "--credentials", file, user="bob")


def on_a_terminal(command):
    """Types the password when asked, and gives all that the terminal was sent."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command, **streams, env=environment, start_new_session=True):
        os.close(theirs)
        shown = b""
        with os.fdopen(ours, "r+b", 0) as terminal, contextlib.suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
                if shown.endswith(b"password of LAB\\alice: "):
                    terminal.write(f"{site.PASSWORD}\n".encode())
    return shown.decode()


def test_the_password_is_not_echoed_and_hostile_names_are_inert(verify, gateway, admin, folder):
    # Over NFS the private-use code points are ESC, BEL and a line feed.
    path = f"{folder}/\uf01b]0;owned\uf007[bold]\uf00a\u202e"
    admin.write(path, b"text", admin.acl("everyone:m"))
    with admin.opened(path, rights.READ, share_mode=1):
        shown = on_a_terminal([sys.executable, "-m", "gateway", *verify.words(gateway, folder)])
    bar, _, table = shown.partition("could not tell")
    assert "2/2" in bar
    for part in (bar, table):
        assert r"\x1b]0;owned\x07[bold]\n\u202e" in part
    assert not any(raw in shown for raw in ("\x1b]", "\x07", "\u202e", site.PASSWORD))
