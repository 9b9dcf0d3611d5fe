"""Runs a command on a machine of the lab's domain, where every Samba of `site` is a member server.

They share the machine's account and its winbind, which has the Unix numbers of `site`. Gateways
act as their users by constrained delegation.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from gateway.harness.samba import SERVICE_ACCOUNT
from tests.lab import directory, kernel, member, site
from tests.lab.domain import Domain

# The addresses by which tests name a Samba.
_SERVICES = ["cifs/127.0.0.1", "cifs/192.0.2.1"]


def _accounts(crowd):
    password = f'"{site.PASSWORD}"'.encode("utf-16-le")
    delegating = directory.ENABLED | directory.ANY_PROTOCOL
    return "".join([
        *(directory.change(name, "replace", "unicodePwd", password) for name in site.UIDS),
        *(directory.new_user(name, unicodePwd=password, uidNumber=crowd[name]) for name in crowd),
        directory.change(SERVICE_ACCOUNT, "add", "servicePrincipalName", "abegate/gw"),
        directory.change(SERVICE_ACCOUNT, "add", "msDS-AllowedToDelegateTo", _SERVICES),
        directory.change(SERVICE_ACCOUNT, "replace", "userAccountControl", delegating),
    ])  # fmt: skip


def main(command):
    for name in kernel.KERNELS:  # The domain's network leads nowhere.
        kernel.unpacked_kernel(name)
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        site.make_reachable(root)
        domain = Domain(root, stack)
        domain.dc.run("samba-tool domain passwordsettings set --complexity=off --min-pwd-length=0")
        crowd = site.crowd(int(os.environ.get("CROWD", 0)))
        domain.ldif(_accounts(crowd))
        machine = stack.enter_context(domain.machine("files"))
        machine.write("/etc/samba/smb.conf", f"[global]\n{member.SETTINGS}")
        machine.run(f"net ads join --no-dns-updates -U Administrator%{directory.PASSWORD}")
        domain.dc.run("\n".join(f"samba-tool spn add {one} 'FILES$'" for one in _SERVICES))
        machine.run("winbindd")
        machine.wait_until("wbinfo --ping-dc")
        # smbd does this at each sign-in, but not under nss_wrapper. Without it, winbind 4.17 finds
        # no gid for any group in a ticket.
        machine.run("\n".join(f"wbinfo --user-groups={name}" for name in site.PEOPLE))
        facts = {"sids": domain.sids, "keytab": str(domain.keytab(SERVICE_ACCOUNT))}
        environment = os.environ | {"ACT_AS": "user", "LAB_DOMAIN": json.dumps(facts)}
        with machine.starting():
            running = subprocess.Popen(command, env=environment)
        return running.wait()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
