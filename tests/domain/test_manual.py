"""docs/kerberos.md, followed to the letter on machines that know nothing of the gateway."""

import re
import shlex
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gateway.harness.samba import WINDOWS_ACLS
from tests.lab import site
from tests.lab.directory import PASSWORD
from tests.lab.domain_guest import DomainGuest

PAGE = (Path(__file__).parents[2] / "docs/kerberos.md").read_text()
BLOCKS = re.findall(r"^```sh\n# On (\w+)(?:, ([^\n]+))?\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
KEYTABS = re.findall(r"^\| `(\w+\.keytab)` \| `(\w+)` \| `(\S+)` \|", PAGE, re.MULTILINE)


@contextmanager
def serving(machine, script, log):
    with log.open("w") as file:
        # The shell gives way to its one command, so that the signal reaches the gateway.
        server = machine.start(f"exec {script}", stdout=file, stderr=subprocess.STDOUT)
    try:
        site.eventually(lambda: "serving" in log.read_text() or server.poll(), True)
        yield
    finally:
        server.terminate()
        assert server.wait(60) == 0, log.read_text()


def test_the_page_leads_to_a_kerberos_mount(domain, kernel, scratch):
    assert len(BLOCKS) == PAGE.count("```") / 2, "each block names its machine"
    home, said = scratch(), {}
    with ExitStack() as stack:
        fs1 = stack.enter_context(domain.member("fs1", {"projects": WINDOWS_ACLS}))
        nfs1 = stack.enter_context(domain.machine("nfs1"))
        desk1 = DomainGuest(domain, scratch(), "desk1")
        stack.callback(desk1.stop)
        machines = {"dc": domain.dc, "fs1": fs1, "nfs1": nfs1, "desk1": desk1}
        for machine in (nfs1, desk1):
            machine.run("rm /etc/krb5.conf")
        for name in ("alice", "bob"):
            fs1.run(f"""
                smbclient //{fs1.name}/projects -U {name}%{PASSWORD} -c 'put /etc/hosts {name}.txt'
                smbcacls //{fs1.name}/projects {name}.txt -U {name}%{PASSWORD} \
                    --set 'ACL:CORP\\{name}:ALLOWED/0/FULL'
            """)

        for host, how, script in BLOCKS:
            machine = machines[host]
            if host == "dc":
                machine.run(f"cd {home}\n{script}")
                for keytab, receiver, path in KEYTABS:
                    machines[receiver].receive(home / keytab, path)
            elif how == "until it is stopped":
                stack.enter_context(serving(machine, script, home / "log"))
            elif how == "as alice":
                said[host] = machine.run(f"alice bash -e -c {shlex.quote(script)} <<<{PASSWORD}")
            else:
                said[host] = machine.run(script)

        assert "sec=krb5p" in desk1.run("grep /mnt/projects /proc/mounts; umount /mnt/projects")
    assert said["nfs1"].endswith("warning: 0, failed: 0\n")
    files = re.findall(r"^-\S+ \d+ (\w+) (\D+?) +\d.* (\S+)$", said["desk1"], re.MULTILINE)
    assert files == [("alice", "interns", "alice.txt")]
