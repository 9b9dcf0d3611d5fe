"""/by-user, through the raw client. tests/kernel has what Linux makes of it."""

import pytest

from gateway.harness.nfs_session import Step, User
from gateway.nfs.wire import files, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import Client, fails_with, outcome

HERS, HIS = "/by-user/alice", "/by-user/bob"


@pytest.fixture
def team(new_folder):
    return new_folder("abe", "staff:m", flags=INHERITABLE)


def test_a_user_finds_every_export_in_their_own_folder(alice, bob, example):
    assert (alice.listing("/by-user"), bob.listing("/by-user")) == (["alice/"], ["bob/"])
    assert alice.listing(HERS) == ["abe/", "plain/", "posix/"]
    assert (alice.listing(HERS + example), bob.listing(HIS + example)) == (["a", "b"], ["b", "c"])
    assert alice.contents(f"{HERS}{example}/a") == b"text of a"
    assert alice.contents(f"{HERS}{example}/c") is None


def test_every_handle_is_the_views_own(alice, bob, example):
    ways = ((alice, ""), (alice, HERS), (bob, HIS))
    for path in ("", "/abe", example, f"{example}/b"):
        assert len({client.handle(view + path) for client, view in ways}) == 3
    (listed,) = (
        e for e in alice.page(HERS + example, 0, 4096, Attr.FILEHANDLE).entries if e.name == b"b"
    )
    assert alice.decode(listed.attributes)[Attr.FILEHANDLE] == alice.handle(f"{HERS}{example}/b")


def test_going_up_stays_in_the_view(alice, example):
    path = HERS + example
    while path:
        above = path.rpartition("/")[0]
        assert alice.call(path, Step(Op.LOOKUPP), Step(Op.GETFH)).handle == alice.handle(above)
        path = above


@pytest.mark.parametrize("other", [site.user("bob"), site.user("root"), site.user("dave"), User(7)])
def test_nobody_else_may_enter_or_use_a_handle(alice, example, other):
    stranger = Client(alice.session, other)
    for name in ("alice", "nobody-at-all", "Bob"):
        assert outcome(stranger.handle, f"/by-user/{name}") is Status.ACCESS
    for path in ("", "/abe", example, f"{example}/b"):
        with fails_with(Status.ACCESS):
            stranger.session.call(other, Step(Op.PUTFH, files.Handle(alice.handle(HERS + path))))


def test_whoever_has_no_account_has_no_folder(gateway):
    assert [gateway.client(name).listing("/by-user") for name in ("root", "dave")] == [[], []]


def test_a_change_shows_in_every_view_at_once(alice, bob, team):
    alice.put(f"{HERS}{team}/new", b"hers")
    assert bob.contents(f"{HIS}{team}/new") == bob.contents(f"{team}/new") == b"hers"
    bob.rename(f"{HIS}{team}/new", f"{HIS}{team}/moved")
    assert alice.listing(HERS + team) == ["moved"]
    with fails_with(Status.XDEV):
        alice.rename(f"{HERS}{team}/moved", f"{team}/across")


def test_locks_hold_across_views(alice, bob, team):
    alice.put(f"{team}/f", b"0123456789")
    hers = f"{HERS}{team}/f"
    held = alice.lock(hers, alice.open(hers, opens.SHARE_BOTH), 2, 4)
    others = [(bob, f"{HIS}{team}/f"), (bob, f"{team}/f"), (alice, f"{team}/f")]
    for client, path in others:
        with fails_with(Status.DENIED):
            client.lock(path, client.open(path, opens.SHARE_BOTH), 5, 2)
    alice.unlock(hers, held, 2, 4)
    bob.lock(f"{HIS}{team}/f", bob.open(f"{HIS}{team}/f", opens.SHARE_BOTH), 5, 2)


def test_share_reservations_hold_across_views(alice, bob, team):
    alice.put(f"{team}/f", b"text")
    held = alice.open(f"{HERS}{team}/f", opens.SHARE_READ, deny=opens.SHARE_WRITE)
    for path in (f"{HIS}{team}/f", f"{team}/f"):
        assert outcome(bob.open, path, opens.SHARE_WRITE) is Status.SHARE_DENIED
    alice.close(f"{HERS}{team}/f", held)
    bob.open(f"{HIS}{team}/f", opens.SHARE_WRITE)


def test_opens_by_two_handles_are_closed_apart(alice, team):
    alice.put(f"{team}/f", b"text")
    shared, private = alice.open(f"{team}/f"), alice.open(f"{HERS}{team}/f")
    alice.close(f"{team}/f", shared)
    assert alice.read(f"{HERS}{team}/f", private) == b"text"


def test_users_leave_each_others_cached_listings_alone(alice, example):
    bob = Client(alice.session, site.user("bob"))
    alice.listing(HERS + example)
    before = alice.get(HERS + example, Attr.CHANGE)
    bob.listing(HIS + example)
    assert alice.get(HERS + example, Attr.CHANGE) == before


def test_the_shared_path_can_be_turned_off(samba, start_gateway, example):
    gateway = start_gateway(site.export(samba, "abe"), site.export(samba, "plain"))
    alice = gateway.client("alice")
    shared, private = alice.handle(example), alice.handle(HERS + example)
    text = gateway.config.read_text()
    gateway.config.write_text(text.replace('path = "/abe"', 'path = "/abe"\nshared_path = false'))
    gateway.restart()
    alice = gateway.client("alice")
    assert alice.listing("/") == ["by-user/", "plain/"]
    assert outcome(alice.handle, "/abe") is Status.NOENT
    assert outcome(alice.listing, shared) is Status.STALE
    assert alice.listing(private) == ["a", "b"]


def test_a_view_holds_only_what_the_client_may_mount(samba, start_gateway):
    gateway = start_gateway(
        site.export(samba, "abe", "/deep/abe"),
        site.export(samba, "plain", clients=["192.0.2.1"]),
        site.export(samba, "posix", clients=["127.0.0.1(insecure,all_squash,anonuid=20002)"]),
    )
    alice = gateway.client("alice")
    assert (alice.listing(HERS), alice.listing(f"{HERS}/deep")) == (["deep/"], ["abe/"])
    assert alice.listing(HIS) == ["posix/"]  # There she is squashed to him.
    assert outcome(alice.handle, f"{HIS}/deep") is Status.NOENT
