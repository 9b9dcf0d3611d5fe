"""Acting as a user in the guest."""

import re
import shlex
import textwrap

TRY = """try() { local said; said=$("$@" 2>&1) && echo ok || echo "${said##*: }"; }\n"""


def account_files(users):
    """For a guest in whose scripts `alice COMMAND` runs a command as alice, and so on."""
    passwd, shell = "root:x:0:0::/tmp:/bin/sh\n", ""
    for name, (uid, gids) in users.items():
        passwd += f"{name}:x:{uid}:{gids[0]}::/tmp/{name}:/bin/sh\n"
        shell += f'{name}() {{ HOME=/tmp/{name} as_user {uid} {",".join(map(str, gids))} "$@"; }}\n'
        shell += f"install -d -o {uid} /tmp/{name}; export -f {name}\n"
    return {"etc/passwd": passwd, "etc/profile": shell}


class Shell:
    """Runs commands in the guest as one user."""

    def __init__(self, guest, where):
        self.guest = guest
        self.where = where
        self.mount_point = "/".join(where.split("/")[:3])

    def __call__(self, script):
        """`$D` is the path. Root is squashed, so it cannot go there itself."""
        return self.guest.run(f"D={self.where}\n{script}")

    def start(self, name, script):
        """`try COMMAND` prints ok, or else the end of the command's complaint."""
        quoted = (TRY + script).replace("'", "'\\''")
        self.guest.start(f"{name} bash -e -o pipefail -c 'cd {self.where}\n{quoted}'")

    def run(self, name, script):
        self.start(name, script)
        return self.guest.finish()

    def start_python(self, name, program):
        """For system calls that no tool makes. It takes a second or two to start."""
        self.start(name, f"python3 -I -S -c {shlex.quote(textwrap.dedent(program))}")

    def python(self, name, program):
        self.start_python(name, program)
        return self.guest.finish()

    def calls(self, operation):
        """How often the kernel has sent an NFS operation for this mount."""
        stats = self.guest.run("cat /proc/self/mountstats").partition(f" on {self.mount_point} ")[2]
        return int(re.search(rf"\s{operation}: (\d+)", stats)[1])
