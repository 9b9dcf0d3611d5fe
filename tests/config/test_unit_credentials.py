"""Root reads everything, so a file that the service may not read is a missing one here."""

import pytest

from gateway.common.errors import SetupError
from gateway.config.addresses import parse_database
from gateway.config.credentials import load_credentials
from gateway.config.loading import load_config
from gateway.config.unit_credentials import readable

CONFIG = """
nfs.keytab = "keys/../nfs.keytab"
policy.tls = {certificate = "tls/own.pem", key = "tls/own.key", ca = "/nowhere/ca.pem"}
[[export]]
path = "/projects"
share = "smb://files/projects"
credentials = "files.cred"
acl = "posix"
clients = ["*"]
"""


@pytest.fixture
def etc(tmp_path):
    return tmp_path / "etc"


@pytest.fixture
def hand_over(tmp_path, etc, monkeypatch):
    """As newer systemds do: root's, with an ACL whose mask shows as the group's right to read."""
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))

    def hand_over(name, text=""):
        copy = tmp_path / f"{etc}/{name}"[1:].replace("/", "_")
        copy.write_text(text)
        copy.chmod(0o440)
        return copy

    return hand_over


def test_every_secret_is_found_by_its_path_on_disk(etc, hand_over, caplog):
    hand_over("abegate.toml", CONFIG)
    hand_over("files.cred", "username=gateway\nkeytab=own.keytab\n")
    nfs, key, own = map(hand_over, ("nfs.keytab", "tls/own.key", "own.keytab"))
    config = load_config(etc / "abegate.toml")
    assert (config.nfs.keytab, config.policy.tls.key) == (nfs, key)
    assert str(config.policy.tls.ca) == "/nowhere/ca.pem"
    assert load_credentials(config.export[0].credentials).keytab == own
    assert not caplog.records


def test_the_files_of_a_database_are_found(etc, hand_over):
    url = "postgresql://db/abegate?sslkey={}&sslcert=/no%20where&passfile=%00"
    copy = hand_over("db.key")
    assert parse_database(url.format(etc / "db.key")).url == url.format(copy)


def test_a_file_that_can_be_read_beats_its_copy(etc, hand_over):
    hand_over("abegate.toml")
    etc.mkdir()
    (etc / "abegate.toml").touch()
    assert readable(etc / "abegate.toml") == etc / "abegate.toml"


def test_errors_name_the_file_on_disk(etc, hand_over):
    hand_over("bad.cred", "nonsense")
    for name in ("bad.cred", "missing.cred", "long" * 60):
        with pytest.raises(SetupError, match=f"{etc}/{name}"):
            load_credentials(etc / name)
