"""Runs a command in a PID namespace and a TMPDIR of its own, so that nothing of it is left.

When the first process of a PID namespace ends, Linux kills all the others (pid_namespaces(7)).
"""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile

_CLONE_NEWPID = 0x20000000
# The shell stays, to reap orphans. It ends with this process, even if that gets SIGKILL.
_INIT = (
    "setpriv", "--pdeathsig", "KILL", "unshare", "--mount-proc",
    "sh", "-c", 'trap : INT; "$@"; exit', "-",
)  # fmt: skip
_ENDING = {signal.SIGHUP, signal.SIGTERM}


def main(command):
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWPID):
        sys.exit(f"cannot make a PID namespace: {os.strerror(ctypes.get_errno())}")
    # The terminal sends SIGINT to the command as well, which then ends in its own way.
    signal.signal(signal.SIGINT, lambda *_: None)
    for number in _ENDING:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    # The name is short, since a Unix socket's path may have only 107 bytes.
    with tempfile.TemporaryDirectory(prefix="") as folder:
        os.chmod(folder, 0o1777)  # noqa: PTH101
        init = subprocess.Popen([*_INIT, *command], env=os.environ | {"TMPDIR": folder})
        try:
            return init.wait()
        finally:
            signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING)
            init.kill()
            init.wait()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
