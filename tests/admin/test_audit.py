import json
import signal
import subprocess
import sys
from datetime import datetime

import pytest

from gateway.api import admin_pb2 as pb
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.console import HOSTILE, console_of
from tests.lab.nfs import Client, outcome
from tests.lab.site import eventually

pytestmark = pytest.mark.slow

MAX_BYTES = 2**16


def denials_in(abegate, folder):
    events = abegate.events("denied")
    return [event for event in events if f"{event['path']}/".startswith(f"{folder}/")]


def is_inert(text):
    lines = text.split("\n")
    return all(line.isprintable() and not line.startswith("forged") for line in lines)


def test_denials_are_recorded(abegate, alice, example):
    assert alice.listing(example) == ["a", "b"]
    assert alice.contents(f"{example}/a") == b"text of a"
    assert outcome(alice.handle, f"{example}/absent") is Status.NOENT
    assert outcome(alice.open, f"{example}/a", opens.SHARE_WRITE) is Status.ACCESS
    assert outcome(alice.make, f"{example}/new") is Status.ACCESS
    assert outcome(alice.remove, f"{example}/b") is Status.ACCESS
    eventually(
        lambda: [(event["operation"], event["path"]) for event in denials_in(abegate, example)],
        [("OPEN", f"{example}/a"), ("CREATE", f"{example}/new"), ("REMOVE", f"{example}/b")],
    )
    event = denials_in(abegate, example)[0]
    assert (event["user"], event["uid"], event["client"]) == ("LAB\\alice", 20001, "127.0.0.1")
    assert datetime.fromisoformat(event["time"]).tzinfo
    assert f"denied OPEN {example}/a to LAB\\alice (uid 20001)" in abegate("audit")


def test_changes_are_recorded_and_looking_is_not(abegate, example):
    count, path = len(abegate.events("changed")), f"{example}/a"
    old_acl = abegate(f"acl get {path} --sddl").strip()
    abegate(f"rule set {example} --abe off")
    abegate(f"attr set {path} hidden=on")
    abegate(f"acl set {path} allow:bob:read")
    abegate(f"ls {example} --as carol")
    abegate(f"explain {path} --as carol")
    abegate(f"rule remove {example}")
    made, attr, acl, removed = events = abegate.events("changed")[count:]
    assert [(event["action"], event["path"], event["by"]) for event in events] == [
        ("rule set", example, "socket"),
        ("attr set", path, "socket"),
        ("acl set", path, "socket"),
        ("rule remove", example, "socket"),
    ]
    assert (made["before"], made["after"]["abe"]) == (None, "off")
    assert (removed["before"], removed["after"]) == (made["after"], None)
    assert (attr["before"]["hidden"], attr["after"]["hidden"]) == (False, True)
    assert (acl["before"], acl["after"]) == (old_acl, abegate(f"acl get {path} --sddl").strip())
    assert [json.loads(line) for line in abegate("audit -n 2 --json").splitlines()] == events[2:]
    assert denials_in(abegate, example) == []


def test_following_goes_on_until_interrupted(abegate, gateway, alice, folder):
    abegate(f"rule set {folder} --abe off")
    words = ["audit", "--follow", "--last", "1", "--json", "--config", gateway.config]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "gateway", *words], **pipes) as follower:
        try:
            assert json.loads(follower.stdout.readline())["action"] == "rule set"
            assert outcome(alice.make, f"{folder}/new") is Status.ACCESS
            assert json.loads(follower.stdout.readline())["path"] == f"{folder}/new"
            abegate(f"rule remove {folder}")
            assert json.loads(follower.stdout.readline())["action"] == "rule remove"
            follower.send_signal(signal.SIGINT)
            assert follower.communicate(timeout=site.PATIENCE_SECONDS) == ("", "")
            assert follower.returncode == 0
        finally:
            follower.kill()


def test_a_flood_of_denials_is_bounded_and_spares_the_changes(samba, start_gateway, folder):
    gateway = start_gateway(site.export(samba, "abe"), audit={"max_bytes": MAX_BYTES})
    alice, trail = gateway.client("alice"), gateway.folder / "state/audit"
    paths = [f"{folder}/{number:0200}" for number in range(300)]
    with console_of(gateway) as abegate:
        abegate(f"rule set {folder} --abe on")
        assert {outcome(alice.make, path) for path in paths} == {Status.ACCESS}
        eventually(lambda: [event["path"] for event in abegate.events("denied", 1)], paths[-1:])
        kept = [event["path"] for event in abegate.events("denied")]
        assert 20 < len(kept) < len(paths)
        assert kept == paths[-len(kept) :]
        assert [event["action"] for event in abegate.events("changed")] == ["rule set"]

        for number in range(12):  # Each is too long for a file of the trail, or nearly so.
            globs = {"patterns": [f"{number}-{n:0250}" for n in range(8 + 4 * number)]}
            request = pb.SetRuleRequest(path=folder, settings={"uncacheable_files": globs})
            abegate.stub.SetRule(request)
        assert sum(file.stat().st_size for file in trail.iterdir()) <= MAX_BYTES
        assert not trail.stat().st_mode & 0o077
        before = abegate("audit --json")
        gateway.restart()
        assert abegate("audit --json") == before


def test_hostile_names_stay_inert(abegate, gateway, bob, new_folder):
    folder, session = new_folder(acl="alice:f bob"), gateway.connect()
    session.establish(HOSTILE.encode() + b"[/]\xff")
    session.finish_reclaim()
    alice, path = Client(session, site.user("alice")), f"{folder}/{HOSTILE}"
    alice.make(path)
    stateid = alice.create(f"{path}/{HOSTILE}")
    abegate("rule set --abe on --uncacheable-files", HOSTILE, path)
    assert outcome(bob.remove, path) is Status.ACCESS
    eventually(lambda: [event["path"] for event in denials_in(abegate, folder)], [path])

    for command in (
        ("audit",),
        ("ls --as alice", folder),
        ("ls --as alice --long", folder),
        ("explain --as bob", f"{path}/{HOSTILE}"),
        ("clients",),
        ("rule list",),
        ("rule export",),
        ("rule remove", path),
    ):
        said = abegate(*command)
        assert is_inert(said), command
        assert "[bold red]y" in said, command
    for command in ("audit", "clients", "rule list", f"ls {folder} --as alice"):
        assert is_inert(abegate(command, "--json")), command
    for file in (gateway.folder / "state/audit").iterdir():
        text = file.read_bytes().decode("ascii")
        assert is_inert(text)
        assert all(json.loads(line)["event"] for line in text.splitlines())
    assert is_inert(gateway.log)
    alice.close(f"{path}/{HOSTILE}", stateid)


def test_hostile_names_stay_inert_in_a_complaint(gateway, folder):
    words = ["attr", "get", f"{folder}/{HOSTILE}", "--config", gateway.config]
    done = subprocess.run([sys.executable, "-m", "gateway", *words], capture_output=True)
    said = done.stderr.decode()
    assert (done.returncode, said.count("\n")) == (1, 1)
    assert is_inert(said)
    assert "[bold red]y" in said
