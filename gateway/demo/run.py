"""`abegate demo`."""

import contextlib
import ctypes
import json
import os
import secrets
import signal
import socket
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from rich.console import Console

from gateway.demo import comparison, tree
from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.nfs_session import NfsSession, User
from gateway.harness.nfs_user import NfsUser
from gateway.harness.samba import SERVICE_ACCOUNT, WINDOWS_ACLS, PrivateSamba, free_port
from gateway.harness.smb_admin import SmbAdmin, account_sids
from gateway.harness.smb_user import SmbUser

_CONFIG = """\
state_dir = "state"

[nfs]
listen = "127.0.0.1:{nfs_port}"

[[export]]
path = "/{share}"
share = "smb://127.0.0.1:{smb_port}/{share}"
credentials = "gateway.cred"
acl = "windows"
act_as = "user"
ticket_key = "{ticket_key}"
user_source_address = "{address}"
clients = ["127.0.0.1(rw,insecure)"]
"""

_KEEP = """\
Still running; Ctrl-C ends it all. To mount it, as root:

  mount -t nfs4 -o vers=4.2,port={nfs_port} 127.0.0.1:/{share} /mnt
  setpriv --reuid {alice} --regid {alice} --clear-groups ls -R /mnt   # alice
  setpriv --reuid {bob} --regid {bob} --clear-groups ls -R /mnt   # bob

Over SMB: smbclient -p {smb_port} -U alice%{password} //127.0.0.1/{share}
The configuration and the logs are in {root}
"""
_PR_SET_CHILD_SUBREAPER = 36
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_demo(keep: bool, as_json: bool) -> bool:
    """Run the demo, and return whether NFS and SMB agreed."""
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt)
    notes = Console(stderr=as_json, highlight=False, soft_wrap=True)
    with contextlib.ExitStack() as stack:
        notes.print("Starting a private Samba and a gateway on loopback.")
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="abegate-demo-")))
        _adopt_orphans()
        stack.callback(_reap_orphans)
        samba = stack.enter_context(_samba(root).running())
        with contextlib.closing(SmbAdmin(samba)) as admin:
            tree.build(admin, account_sids(samba))
        facts = {"nfs_port": (port := free_port()), "smb_port": samba.port, "share": tree.SHARE}
        config = _CONFIG.format(**facts, ticket_key=samba.ticket_key, address=samba.gateway_address)
        stack.callback(_start_gateway(root, config, samba.password).stop)

        answers = _compare(samba, port)
        wrong = sum(not answer.is_right for answer in answers)
        if as_json:
            print(json.dumps({"agree": not wrong, "answers": list(map(asdict, answers))}, indent=2))
        else:
            comparison.show(answers, Console())
        notes.print(f"NFS and Samba agree on {len(answers) - wrong} of {len(answers)} answers.")
        if keep:
            with contextlib.suppress(KeyboardInterrupt):
                text = _KEEP.format(**facts, **tree.USERS, password=samba.password, root=root)
                notes.print(text, markup=False)
                sys.stdout.flush()
                signal.pause()
    return not wrong


def _interrupt(*_: object) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # A second Ctrl-C must not cut the clean-up short.
    raise KeyboardInterrupt


def _adopt_orphans() -> None:
    """Become the reaper of Samba's helpers, which a container's init may never collect."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _reap_orphans() -> None:
    with contextlib.suppress(ChildProcessError):
        for _ in range(10):  # One that was just killed may need a moment more.
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
            time.sleep(0.02)


def _samba(root: Path) -> PrivateSamba:
    root.chmod(0o755)
    return PrivateSamba(
        root / "samba",
        # The service account acts as root, and other users of this machine can reach the port.
        password=secrets.token_hex(12),
        users={SERVICE_ACCOUNT: 20000, **tree.USERS},
        groups=tree.GROUPS,
        shares={tree.SHARE: WINDOWS_ACLS + "hide unreadable = yes"},
        gateway_address="127.0.0.3",
    )


def _start_gateway(root: Path, config: str, password: str) -> GatewayProcess:
    credentials = root / "gateway.cred"
    credentials.touch(0o600)
    credentials.write_text(f"username={SERVICE_ACCOUNT}\npassword={password}\n")
    (root / "abegate.toml").write_text(config)
    return GatewayProcess(root / "abegate.toml", "serve")


def _compare(samba: PrivateSamba, nfs_port: int) -> list[comparison.Answer]:
    answers = []
    with contextlib.closing(NfsSession(socket.create_connection(("127.0.0.1", nfs_port)))) as nfs:
        nfs.establish()
        nfs.finish_reclaim()
        for name, uid in tree.USERS.items():
            with contextlib.closing(SmbUser(samba.port, name, samba.password)) as smb:
                answers += comparison.ask(name, NfsUser(nfs, User(uid)), smb)
    return answers
