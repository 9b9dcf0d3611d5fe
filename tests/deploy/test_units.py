"""The units and the examples, as their own tools judge them. test_package.py runs them."""

import json
import re
import subprocess
import sys
from pathlib import Path
from unittest.mock import ANY

import pytest

from tests.lab.packages import output

REPOSITORY = Path(__file__).parents[2]
DEPLOY = REPOSITORY / "deploy"
UNITS = ("abegate.service", "abegate-policy.service")


@pytest.mark.parametrize("unit", UNITS)
def test_systemd_finds_little_exposed(unit):
    said = output("systemd-analyze", "security", "--offline=true", DEPLOY / "systemd" / unit)
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", said)[1]) <= 1.6


def test_the_units_differ_only_in_what_they_run():
    gateway, policy = ({*(DEPLOY / "systemd" / unit).read_text().splitlines()} for unit in UNITS)
    keys = {line.partition("=")[0] for line in gateway ^ policy if not line.startswith("#")}
    assert keys == {"Description", "After", "ExecStart"}


def test_samba_and_init_accept_the_smb_conf_example(tmp_path):
    example = DEPLOY / "samba/smb.conf"
    done = subprocess.run(["testparm", "-s", example], capture_output=True, text=True, check=True)
    said = re.sub(r".* directory /run/samba does not exist", "", done.stderr)  # Until smbd runs.
    assert not re.search("(?i)unknown|error|warning", said)
    command = [sys.executable, "-m", "gateway", "init", "--json", "--user", "gateway"]
    command += ["--smb-conf", example, "--config", tmp_path / "abegate.toml"]
    result = json.loads(subprocess.check_output(command, input=b"pw\n"))
    exports = {one["path"]: (one["acl"], one["warnings"]) for one in result["exports"]}
    assert exports == {"/projects": ("posix", []), "/departments": ("windows", [ANY])}
    assert "cannot look at /srv/departments" in exports["/departments"][1][0]


def test_the_manual_shows_the_client_examples_as_they_are():
    page = (REPOSITORY / "docs/mounting.md").read_text()
    shown = "".join(re.findall(r"^```(?:\w+\n.*?|\n(.*?))^```", page, re.MULTILINE | re.DOTALL))
    lines = [line for file in DEPLOY.glob("client/*") for line in file.read_text().splitlines()]
    assert sorted(shown.splitlines()) == sorted(one for one in lines if one and one[0] != "#")
