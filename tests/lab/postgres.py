"""A real PostgreSQL in a folder of its own."""

import contextlib
import itertools
import shutil
import signal
import subprocess
from pathlib import Path

from gateway.demo.samba import free_port
from tests.lab import site

PASSWORD = "the-database-password"
_AS_POSTGRES = {"user": "postgres", "group": "postgres", "extra_groups": [], "cwd": "/"}


def tool(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    assert found, f"cannot find {name}; run scripts/setup dev"
    return found[-1]


class Postgres:
    def __init__(self, root, host="127.0.0.1", port=None):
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
        command = [tool("postgres"), "-D", self.root / "data", "-k", self.root]
        with (self.root / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "-h", self.host, "-p", str(self.port)], stderr=log, **_AS_POSTGRES
            )
        ask = [tool("pg_isready"), "-q", "-h", self.root, "-p", str(self.port)]
        site.eventually(lambda: subprocess.call(ask), 0, 60)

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

    def new_database(self):
        """Gives its URL."""
        self.sql(f"CREATE DATABASE {(name := next(self._names))} OWNER abegate")
        return f"postgresql://abegate:{PASSWORD}@{self.host}:{self.port}/{name}"

    def sql(self, statement, url="/postgres"):
        where = "-h", self.root, "-p", str(self.port), "-d", url.rpartition("/")[2]
        return self._run("psql", "-XAtq", *where, "-c", statement).strip()

    def _run(self, name, *arguments):
        command = [tool(name), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, **_AS_POSTGRES)
        assert done.returncode == 0, done.stderr
        return done.stdout
