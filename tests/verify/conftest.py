import json
import subprocess
import sys

import pytest

from tests.lab import site


class Verify:
    """Runs `abegate verify`."""

    def command(self, gateway, path, *options, user="alice"):
        words = ["verify", path, "--as", user, "--config", gateway.config, *options]
        return [sys.executable, "-m", "gateway", *words]

    def run(self, gateway, path, *options, user="alice", typed=site.PASSWORD + "\n"):
        command = self.command(gateway, path, *options, user=user)
        return subprocess.run(command, input=typed, capture_output=True, text=True, timeout=60)

    def report(self, gateway, path, *options, user="alice"):
        gids = ",".join(map(str, site.user(user).gids))
        options = ("--password-stdin", "--json", "--gids", gids, *options)
        done = self.run(gateway, path, *options, user=user)
        assert done.stderr == ""
        report = json.loads(done.stdout)
        assert report["complete"]
        assert done.returncode == bool(report["differences"])
        return report

    def differences(self, gateway, path, *options, user="alice"):
        found = self.report(gateway, path, *options, user=user)["differences"]
        return {(d["path"].removeprefix(path), d["what"], d["nfs_gives"]) for d in found}


@pytest.fixture(scope="session")
def verify():
    return Verify()
