import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gateway.demo import comparison, run
from gateway.harness.nfs_user import NfsUser

pytestmark = pytest.mark.slow

PROJECT = Path(__file__).parents[2]


def processes_mentioning(folder):
    found = subprocess.run(["grep", "-las", "-f", "-", *Path("/proc").glob("[0-9]*/cmdline")],
                           input=str(folder), capture_output=True, text=True)  # fmt: skip
    return found.stdout.split()


@pytest.fixture
def temporary(scratch, samba):
    folder = scratch()
    folder.chmod(0o755)
    yield folder
    assert processes_mentioning(folder) == []
    assert list(folder.iterdir()) == []


def check_demo(command, temporary):
    environment = os.environ | {"TMPDIR": str(temporary), "PYTHONPATH": ""}
    report = json.loads(
        subprocess.check_output([*command, "demo", "--json"], cwd="/", env=environment)
    )
    draft = {a["user"]: a for a in report["answers"] if a["path"] == "/projects/draft"}
    assert report["agree"]
    assert (draft["alice"]["nfs"], draft["bob"]["nfs"]) == (["a", "b"], ["b", "c"])
    assert draft["bob"]["uncacheable_dirent_metadata"]


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_the_demo_passes_when_installed_elsewhere(tmp_path, temporary, source):
    if source == "wheel":
        build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
        subprocess.run(build, cwd=PROJECT, check=True)
        (target,) = tmp_path.glob("*.whl")
    else:  # A repository of its own, so that work not yet committed is tested too.
        git = ["git", f"--git-dir={tmp_path}/repo", "-c", "user.name=t", "-c", "user.email=t@t"]
        subprocess.run([*git, "init", "-q", "--bare"], check=True)
        for step in (["add", "-A"], ["commit", "-qm", "test"]):
            subprocess.run([*git, f"--work-tree={PROJECT}", *step], cwd=PROJECT, check=True)
        target = f"git+file://{tmp_path}/repo"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "-q", "--no-compile", target], check=True)
    check_demo([tmp_path / "venv/bin/abegate"], temporary)


def test_keep_stays_up_until_it_is_told_to_stop(temporary):
    command = [sys.executable, "-m", "gateway", "demo", "--keep"]
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as demo:
        try:
            mount = next(line for line in demo.stdout if "mount -t nfs4" in line)
            assert re.search(r"vers=4.2,port=\d+ 127.0.0.1:/projects", mount)
            assert processes_mentioning(temporary)
        finally:
            demo.send_signal(signal.SIGTERM)
        assert demo.wait(60) == 0


def test_a_difference_fails_the_demo(monkeypatch, capsys):
    # These act on the whole process, which here is pytest's.
    monkeypatch.setattr(run, "_STOP_SIGNALS", ())
    monkeypatch.setattr(run, "_adopt_orphans", lambda: None)
    monkeypatch.setattr(run, "_reap_orphans", lambda: None)
    monkeypatch.setattr(NfsUser, "contents", lambda *_: b"too much")
    assert not run.run_demo(keep=False, as_json=False)
    assert "WRONG" in capsys.readouterr().out
    assert not comparison.Answer("/d", "bob", [], [], uncacheable_dirent_metadata=False).is_right
