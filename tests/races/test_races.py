"""An SMB user makes one change before each of an operation's SMB requests in turn."""

import itertools
import os
from contextlib import closing, suppress
from functools import partial

import pytest
from impacket.smb3 import SessionError as RequestError

from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, opens
from gateway.nfs.wire.numbers import Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.newer_samba import samba_version
from tests.lab.nfs import outcome, status_of
from tests.races.operations import OPERATIONS
from tests.races.relay import Stepper
from tests.races.scene import SECRET, SECRET_SIZE, Scene, Stage

pytestmark = pytest.mark.slow

SHARES = ("plain", "posix")
# The windows that SMB leaves: an operation, a change, and the requests that it must come before.
_CREATING = {("there_and_back", "CREATE DISPOSITION SET_INFO QUERY_INFO")}
_DELETING = {("replace", "DISPOSITION QUERY_INFO QUERY_INFO CLOSE")}
KNOWN = {
    "create": _CREATING,
    "mkdir": _CREATING,
    "remove": _DELETING,
    "rmdir": _DELETING,
    "rename in": {("replace_folder", "RENAME QUERY_INFO QUERY_INFO")},
    "link in": {("replace_folder", "LINK")},
    "rename over": {
        ("swap_target", "RENAME"),
        ("replace_target", "CLOSE"),
        ("replace_target", "RENAME"),
    },
}
# Every operation on both shares takes several minutes, and is swept with RACES=all.
_USUAL = {
    "plain": ("truncate", "set acl", "reopen", "widen", "readdir"),
    "posix": ("read", "mkdir", "rmdir", "rename over"),
}
_IS_ALL = os.environ.get("RACES") == "all"
SWEPT = [(share, name) for share in SHARES for name in (OPERATIONS if _IS_ALL else _USUAL[share])]
_numbers = itertools.count()


@pytest.fixture(scope="module")
def samba(scratch):
    """Directory leases would make the SMB user wait for the gateway, which is stopped for them."""
    settings = "smb3 directory leases = no\n" * (samba_version() >= (4, 22))
    with site.new_samba(scratch(), settings=settings).running() as samba:
        yield samba


@pytest.fixture(scope="module")
def admin(samba):
    with closing(Admin(samba)) as admin:
        yield admin


@pytest.fixture(scope="module")
def relay(samba):
    with closing(Stepper(samba.port)) as relay:
        yield relay


@pytest.fixture(scope="module")
def stepped(samba, scratch, relay):
    exports = [
        site.export(samba, share) | {"share": f"smb://127.0.0.1:{relay.port}/{share}"}
        for share in SHARES
    ]
    cache = {"max_age_seconds": 3600, "max_folders": 32}
    with closing(site.Gateway(scratch(), exports, cache=cache)) as gateway:
        yield gateway


def play(alice, relay, stage, name, change, step):
    """Returns the requests that were made, the answer, and the harm that was done."""
    operation, subject, _ = OPERATIONS[name]
    with closing(Scene(stage, next(_numbers), subject)) as scene, relay.deaf():
        acts = operation(alice, scene, relay)
        next(acts)
        if change == "there_and_back":
            actions = dict.fromkeys((step, step + 1), partial(scene.change, Scene.swap_folder))
        else:
            actions = {step: partial(scene.change, getattr(Scene, change))} if change else {}
        with relay.stepping(actions) as requests:
            answer = outcome(next, acts)
    told = repr(bytes(answer.data) if hasattr(answer, "data") else answer)
    leaks = [told[:80]] * (SECRET.decode() in told or f" {SECRET_SIZE})" in told)
    return requests, answer, scene.harm + leaks


def sweep(run, changes):
    """Returns each change and request between which harm was done, with the details."""
    windows = {}
    for change in changes:
        # Once a file has been opened and checked, finishing with it is right.
        for step in [0] if change == "tighten" else itertools.count():
            requests, _, harm = run(change, step)
            if step >= len(requests):
                break
            if harm:
                windows[change, requests[step]] = f"{change} before {step} of {requests}: {harm}"
    return windows


@pytest.mark.parametrize(("share", "name"), SWEPT)
def test_nothing_forbidden_is_touched(admin, relay, stepped, share, name):
    run = partial(play, stepped.client("alice"), relay, Stage(admin, share), name)
    requests, answer, harm = run(None, 0)
    assert requests
    assert not harm
    assert not isinstance(answer, Status), answer

    known, has_fewer = KNOWN.get(name, set()), samba_version() >= (4, 22) or site.ACTS_AS_USER
    windows = {}
    # A request of the gateway's own upkeep shifts the steps, so one sweep can pass over a window.
    for _ in range(3):
        windows |= sweep(run, OPERATIONS[name][2].split())
        if windows.keys() >= known or has_fewer:
            break
    assert windows.keys() <= known, "\n".join(windows.values())
    assert windows.keys() == known or has_fewer


def test_a_create_follows_a_folder_that_is_renamed_meanwhile(admin, relay, stepped):
    alice = stepped.client("alice")
    folder = admin.new_folder("plain", "everyone:f", flags=INHERITABLE)
    for step in itertools.count():
        admin.make_directory(old := f"{folder}/{step}")
        directory, made = alice.handle(old), opens.Guarded(alice.encode({}))
        owner = basics.StateOwner(alice.session.client_id, b"o")
        creating = opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, made, opens.ClaimNull(b"f"))

        def rename(old=old):
            with suppress(RequestError):  # Samba 4.22 refuses while anything below it is open.
                admin.rename(old, f"{old}x")

        with relay.deaf(), relay.stepping({step: rename}) as requests:
            assert status_of(alice.call, directory, Step(Op.OPEN, creating)) is not Status.NOENT
        if step >= len(requests):
            break
    assert step > 2
