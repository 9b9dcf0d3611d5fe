import json

import pytest
from click.testing import CliRunner

from gateway.cli.main import abegate
from tests.lab import site


class Verify:
    """Runs `abegate verify`."""

    def words(self, gateway, path, *options, user="alice"):
        return ["verify", path, "--as", user, *map(str, ("--config", gateway.config, *options))]

    def run(self, gateway, path, *options, user="alice", typed=site.PASSWORD + "\n"):
        words = self.words(gateway, path, *options, user=user)
        return CliRunner().invoke(abegate, words, input=typed, catch_exceptions=False)

    def report(self, gateway, path, *options, user="alice"):
        gids = ",".join(map(str, site.user(user).gids))
        options = ("--password-stdin", "--json", "--gids", gids, *options)
        done = self.run(gateway, path, *options, user=user)
        assert done.stderr == ""
        report = json.loads(done.stdout)
        assert report["complete"]
        assert done.exit_code == bool(report["differences"])
        return report

    def differences(self, gateway, path, *options, user="alice"):
        found = self.report(gateway, path, *options, user=user)["differences"]
        return {(d["path"].removeprefix(path), d["what"], d["nfs_gives"]) for d in found}


@pytest.fixture(scope="session")
def verify():
    return Verify()
