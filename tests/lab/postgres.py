"""A real PostgreSQL in a folder of its own."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
from pathlib import Path

from gateway.harness.samba import free_port
from tests.lab import site

PASSWORD = "the-database-password"
_AS_POSTGRES = {"user": "postgres", "group": "postgres", "extra_groups": [], "cwd": "/"}


def tool(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    assert found, f"cannot find {name}; run scripts/setup dev"
    return found[-1]


def _signal(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), number)


class Postgres:
    """A private PostgreSQL server, which can be stopped and frozen."""

    def __init__(self, root, host="127.0.0.1", port=None, fsync=False):
        self._options = [] if fsync else ["-F"]
        self.root, self.host, self.port = root, host, port or free_port()
        self._names = (f"abegate{n}" for n in itertools.count())
        site.make_reachable(root)
        shutil.chown(root, "postgres")
        self._run(
            "initdb", "--no-sync", "--auth=trust", "--encoding=UTF8", "--no-locale", root / "data"
        )
        (root / "data/pg_hba.conf").write_text(
            "local all all trust\nhost all all all scram-sha-256\n"
        )
        self.start()
        self.sql(f"CREATE ROLE abegate LOGIN PASSWORD '{PASSWORD}'")

    def start(self):
        command = [tool("postgres"), "-D", self.root / "data", "-k", self.root, *self._options]
        with (self.root / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "-h", self.host, "-p", str(self.port)], stderr=log, **_AS_POSTGRES
            )
        ask = [tool("pg_isready"), "-q", "-h", self.root, "-p", str(self.port)]
        site.eventually(lambda: subprocess.call(ask), 0)

    def close(self):
        """As a crash would."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    @contextlib.contextmanager
    def down(self):
        self.close()
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def frozen(self):
        """Connections stay open, and nothing is answered."""
        self.process.send_signal(signal.SIGSTOP)
        pid = self.process.pid
        children = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout.split()
        try:
            _signal(children, signal.SIGSTOP)
            yield
        finally:
            _signal([*children, pid], signal.SIGCONT)

    def new_database(self):
        """Gives its URL."""
        self.sql(f"CREATE DATABASE {(name := next(self._names))} OWNER abegate")
        return f"postgresql://abegate:{PASSWORD}@{self.host}:{self.port}/{name}"

    def sql(self, statement, url="/postgres"):
        return self._run("psql", "-XAtq", *self._where(url), "-c", statement).strip()

    def dump(self, url):
        """Without comments, and the lines for psql that differ each time."""
        lines = self._run("pg_dump", "--no-owner", *self._where(url)).splitlines(keepends=True)
        noise = ("--", "\\restrict", "\\unrestrict")
        return "".join(line for line in lines if line.strip() and not line.startswith(noise))

    def restore(self, dump, url):
        text = f"SET ROLE abegate;\n{dump}"
        self._run("psql", "-Xq1", "-v", "ON_ERROR_STOP=1", "-f-", *self._where(url), text=text)

    def _where(self, url):
        return "-h", self.root, "-p", str(self.port), "-d", url.rpartition("/")[2]

    def _run(self, name, *arguments, text=None):
        command = [tool(name), *arguments]
        done = subprocess.run(command, input=text, capture_output=True, text=True, **_AS_POSTGRES)
        assert done.returncode == 0, done.stderr
        return done.stdout
