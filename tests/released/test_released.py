"""Whatever a release has offered to scripts is still there."""

import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest
from pydantic import create_model

from tests.released import interface, output
from tests.released.interface import RELEASES, ROOT, breaches, stored

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


@each_release
def test_commands_flags_keys_and_python_names_are_kept(release):
    assert breaches(stored(release, "interface.txt"), interface.declared()) == []


def test_json_fields_are_kept(samba, admin, postgres, scratch):
    printed = output.printed(samba, admin, postgres, scratch)
    assert RELEASES
    for release in RELEASES:
        assert breaches(stored(release, "json.txt"), printed) == [], release.name
    flag = ": --json takes no value"
    with_json = {line.removesuffix(flag) for line in interface.declared() if line.endswith(flag)}
    tried = {line.partition(" --json")[0].partition(" (")[0] for line in printed}
    assert with_json - tried == set(), "run these in output.py"


def command(*parameters):
    return set(interface.commands(click.Command("c", params=list(parameters)), "c"))


def flag(name="--a", **how):
    return command(click.Option([name], **how))


def argument(**how):
    return command(click.Argument(["a"], **how))


def table(**keys):
    return set(interface.keys(create_model("Table", **keys), "table"))


def printing(value):
    return set(output.fields(value))


@pytest.mark.parametrize(
    ("before", "after", "is_breach"),
    [
        (flag(), flag("--b"), True),
        (flag(), flag(is_flag=True), True),
        (flag(), flag(required=True), True),
        (flag(multiple=True), flag(), True),
        (flag(type=click.Choice("xy")), flag(type=click.Choice("x")), True),
        (argument(), command(), True),
        (command(), argument(), True),
        (table(a=(int, 0)), table(b=(int, 0)), True),
        (table(a=(int, 0)), table(a=(int, 0), b=(int, ...)), True),
        (printing([{"a": 1}]), printing([{"b": 1}]), True),
        (printing({"a": 1}), printing({"a": "1"}), True),
        (command(), flag(), False),
        (argument(), argument(required=False), False),
        (table(a=(int, 0)), table(a=(int, 0), b=(int, 0)), False),
        (printing({"a": None}), printing({"a": 1, "b": 1}), False),
    ],
)
def test_a_breach_is_told_from_an_addition(before, after, is_breach):
    assert bool(breaches(before, after)) == is_breach


@each_release
def test_buf_finds_a_renumbered_field(release, tmp_path):
    """scripts/lint runs the same command on the real files."""
    shutil.copytree(ROOT / "proto", tmp_path / "proto")
    shutil.copy(ROOT / "buf.yaml", tmp_path)
    rules = tmp_path / "proto/abegate/v1/rules.proto"
    rules.write_text(rules.read_text().replace("string path = 1;", "string path = 99;"))
    buf = [Path(sys.executable).with_name("buf"), "breaking", "--against", release / "api.txtpb"]
    done = subprocess.run(buf, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0
    assert 'field "1" with name "path" on message "Rule" was deleted' in done.stdout
