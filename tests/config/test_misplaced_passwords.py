"""A password in the wrong place is refused, and the message does not repeat it."""

import traceback

import pytest

from gateway.common.errors import SetupError
from gateway.config.credentials import load_credentials
from gateway.config.loading import load_config
from tests.lab import site

PASSWORD = "Quince-7-marzipan"


def complaint(load, path):
    with pytest.raises(SetupError) as raised:
        load(path)
    return "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    "text",
    [
        "{}",
        "username=gateway\n{}",
        "username=gateway\n{}=",
        "username=gateway\npasword={}",
        "username=gateway\npassword: {}",
        "username=gateway%{}",
        "username=gateway,password={}",
        "username=gateway\npassword={}\npassword=other",
        "username=gateway\npassword={}\nkeytab=k",
        "username=gateway\npassword={}\xe9",
        # What follows would otherwise be the account's name, which messages do repeat.
        "username=gateway,password={0}\npassword={0}",
        "username=gateway\ndomain=LAB password={0}\npassword={0}",
    ],
)
def test_a_malformed_credentials_file_is_not_repeated(tmp_path, caplog, text):
    (path := tmp_path / "file").write_bytes(text.format(PASSWORD).encode("latin-1"))
    assert PASSWORD not in complaint(load_credentials, path) + caplog.text


@pytest.mark.parametrize(
    "line",
    [
        "SECRET and more",
        "password = SECRET",
        'password = "SECRET"',
        'share = "smb://gateway:SECRET@files/projects"',
        'share = "smb://gateway:SECRET/2@files/projects"',
        'share = "gateway:SECRET@files/projects"',
        'share = "smb://files/projects?password=SECRET"',
        'share = "//files/projects -o user=gateway,pass=SECRET"',
        'credentials = "username=gateway,password=SECRET"',
        'credentials = {username = "gateway", password = "SECRET"}',
        'credentials = ["gateway", "SECRET"]',
        'clients = ["127.0.0.1(rw,password=SECRET)"]',
    ],
)
def test_a_password_in_the_configuration_is_not_repeated(tmp_path, line):
    export = {"path": "/p", "share": "//files/p", "credentials": "c", "acl": "posix"}
    export = {k: v for k, v in (export | {"clients": ["*"]}).items() if not line.startswith(k)}
    path = site.write_config(tmp_path, [export])
    path.write_text(path.read_text() + line.replace("SECRET", PASSWORD))
    assert PASSWORD not in complaint(load_config, path)
