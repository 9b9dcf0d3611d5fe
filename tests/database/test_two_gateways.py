"""Two gateways on one database, each with a policy service of its own."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from gateway.api import admin_pb2 as pb
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.console import console_of
from tests.lab.cutting_relay import SmbRelay
from tests.lab.nfs import outcome, status_of
from tests.lab.postgres import PASSWORD
from tests.lab.site import eventually

FILTERED, WHOLE = ["mine"], ["mine", "theirs"]
ON = {"abe": "on"}


@pytest.fixture(scope="module")
def url(postgres):
    return postgres.new_database()


@pytest.fixture(scope="module")
def relay(samba):
    """Between the second gateway and Samba."""
    with closing(SmbRelay(samba.port)) as relay:
        yield relay


@pytest.fixture(scope="module")
def gateways(samba, relay, scratch, postgres, url):
    """The second has a role of its own, so that it alone can be shut out."""
    postgres.sql(f"CREATE ROLE second LOGIN PASSWORD '{PASSWORD}' IN ROLE abegate")

    def start(server, url):
        return closing(site.Gateway(scratch(), [site.export(server, "plain")], database=url))

    with start(samba, url) as first, start(relay, url.replace("//abegate", "//second")) as second:
        yield first, second
    assert PASSWORD not in first.log + second.log


@pytest.fixture
def clients(gateways):
    yield [gateway.client("alice") for gateway in gateways]
    for gateway in gateways:
        gateway.hang_up()


@pytest.fixture
def consoles(gateways):
    with ExitStack() as stack:
        consoles = [stack.enter_context(console_of(gateway)) for gateway in gateways]
        yield consoles
        consoles[0].stub.ImportRules(pb.ImportRulesRequest(replace=True))
        eventually(consoles[1].rules, {})


@pytest.fixture
def folder(new_folder):
    return new_folder("plain", "everyone:f", flags=INHERITABLE)


@pytest.fixture
def mixed(admin, folder):
    admin.make_directory(path := f"{folder}/d", admin.acl("everyone:f"))
    admin.write(f"{path}/mine", b"hers", admin.acl("alice:f", owner="alice"))
    admin.write(f"{path}/theirs", b"his", admin.acl("bob"))
    return path


def at_once(action, *arguments):
    with ThreadPoolExecutor(8) as threads:
        return list(threads.map(action, *arguments))


def handles_in(client, folder):
    found, cookie = {}, 0
    while True:
        page = client.page(folder, cookie, 2**18, Attr.FILEHANDLE, Attr.FILEID)
        for entry in page.entries:
            found[entry.name], cookie = client.decode(entry.attributes), entry.cookie
        if page.at_end:
            return found


def test_both_first_list_a_large_folder_at_once(admin, clients, folder):
    for number in range(1200):
        admin.on_disk(f"{folder}/{number}").touch(0o644)
    first, second = at_once(handles_in, clients, [folder] * 2)
    assert first == second
    assert len({found[Attr.FILEID] for found in first.values()}) == 1200


@pytest.mark.parametrize("is_watching", [True, False])
def test_handles_follow_what_the_other_does(clients, folder, is_watching):
    first, second = clients
    for name in "ab":
        first.make(f"{folder}/{name}")
        first.put(f"{folder}/{name}/f", name.encode())
        if is_watching:
            assert second.listing(f"{folder}/{name}") == ["f"]
    moved, replaced = first.handle(f"{folder}/a/f"), first.handle(f"{folder}/b/f")
    for old, new in [("a/f", "a/g"), ("a/g", "b/g"), ("b/g", "b/f"), ("b", "a/b")]:
        first.rename(f"{folder}/{old}", f"{folder}/{new}")
        assert second.contents(moved) == b"a"
    assert [client.handle(f"{folder}/a/b/f") for client in clients] == [moved] * 2
    assert outcome(second.contents, replaced) is Status.STALE
    first.remove(f"{folder}/a/b/f")
    assert outcome(second.contents, moved) is Status.STALE


def test_a_file_that_is_moved_away_and_back_keeps_its_handle(postgres, url, admin, clients, folder):
    """To the second gateway, which watches, Samba reports a removal."""
    (first, second), here, there = clients, f"{folder}/wanderer", f"{folder}/d/wanderer"
    first.make(f"{folder}/d")
    admin.write(here, b"text")
    handle = second.handle(here)
    admin.rename(here, there)
    noted = "SELECT count(*) FROM files WHERE removed_from LIKE '%wanderer%'"
    eventually(lambda: postgres.sql(noted, url), "1")
    first.rename(there, here)
    assert [outcome(client.contents, handle) for client in (second, first)] == [b"text"] * 2


def test_a_reused_inode_is_another_file_on_both(clients, folder):
    (first, second), path, earlier = clients, f"{folder}/f", []
    for number in range(15):
        first.put(path, b"%d" % number)
        handle = first.handle(path)
        assert (second.contents(handle), second.handle(path)) == (b"%d" % number, handle)
        assert {outcome(second.contents, old) for old in earlier[-2:]} <= {Status.STALE}
        assert first.contents(handle) == b"%d" % number
        earlier.append(handle)
        first.remove(path)


def test_what_one_writes_the_other_reads_once_it_opens(clients, folder):
    clients[0].put(path := f"{folder}/f", b"")
    handle = clients[0].handle(path)
    for number in range(10):
        writer, reader = clients[:: 1 if number % 3 else -1]
        writer.put(path, text := b"%d" % number * (number * 7 % 10 + 1))
        stateid = reader.open(handle)
        assert (reader.get(handle, Attr.SIZE), reader.read(handle, stateid)) == (len(text), text)
        reader.close(handle, stateid)


def test_execute_bits_and_both_attributes_spread(clients, mixed):
    first, second = clients
    for path, attribute, values in [
        (f"{mixed}/mine", Attr.MODE, (0o700, 0o600)),
        (f"{mixed}/mine", Attr.UNCACHEABLE_FILE_DATA, (True, False)),
        (mixed, Attr.UNCACHEABLE_DIRENT_METADATA, (True, False)),
    ]:
        second.get(path, attribute)
        for value in values:
            first.set(path, {attribute: value})
            eventually(lambda p=path, a=attribute: second.get(p, a), value)


def test_a_rule_set_through_one_is_in_force_on_the_other(clients, consoles, mixed):
    assert clients[1].listing(mixed) == WHOLE
    consoles[0](f"rule set {mixed} --abe on")
    eventually(lambda: clients[1].listing(mixed), FILTERED)
    consoles[1](f"rule remove {mixed}")
    eventually(lambda: clients[0].listing(mixed), WHOLE)


def test_changes_through_both_at_once_lose_nothing(admin, consoles, folder):
    paths = [f"{folder}/{number}" for number in range(12)]
    for path in paths:
        admin.make_directory(path, admin.acl("everyone"))

    def change(console, settings):
        for path in paths:
            console.stub.SetRule(pb.SetRuleRequest(path=path, settings=settings))

    at_once(change, consoles, [{"abe": "ABE_ON"}, {"offline": "OFFLINE_DENY"}])
    for console in consoles:
        eventually(console.rules, dict.fromkeys(paths, ON | {"offline": "deny"}))


def test_a_rule_follows_its_folder_once_though_one_gateway_hears_late(
    admin, relay, clients, consoles, folder, mixed
):
    consoles[0](f"rule set {mixed} --abe on")
    eventually(consoles[1].rules, {mixed: ON})
    with relay.without_notifications():
        admin.rename(mixed, moved := f"{folder}/moved")
        eventually(consoles[0].rules, {moved: ON})
        for console in consoles * 3:  # Each listing makes its service look for the folder.
            eventually(console.rules, {moved: ON})
    events = [event for console in consoles for event in console.events("changed")]
    steps = [(e["action"], e["path"]) for e in events if e["path"].startswith(f"{folder}/")]
    assert steps == [("rule set", mixed), ("rule moved", moved)]
    assert [client.listing(moved) for client in clients] == [FILTERED] * 2


def test_an_old_handle_is_searched_for(admin, postgres, url, clients, folder, mixed):
    """Its row is older than the machine's monotonic clock."""
    handle = clients[0].handle(f"{mixed}/mine")
    postgres.sql("UPDATE files SET updated_at = now() - interval '20 years'", url)
    admin.make_directory(f"{mixed}/unseen", admin.acl("everyone"))
    admin.on_disk(f"{mixed}/mine").rename(admin.on_disk(f"{mixed}/unseen/mine"))
    assert clients[1].contents(handle) == b"hers"


def test_one_that_was_shut_out_catches_up(postgres, gateways, clients, consoles, mixed):
    first, second = clients
    file = second.handle(f"{mixed}/mine")
    assert (second.listing(mixed), second.get(file, Attr.UNCACHEABLE_FILE_DATA)) == (WHOLE, False)
    postgres.sql("ALTER ROLE second NOLOGIN")
    try:
        postgres.sql(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'second'"
        )
        consoles[0](f"rule set {mixed} --abe on")
        first.set(file, {Attr.UNCACHEABLE_FILE_DATA: True})
        eventually(lambda: outcome(second.listing, mixed), Status.DELAY)
    finally:
        postgres.sql("ALTER ROLE second LOGIN")
    eventually(lambda: status_of(second.listing, mixed), Status.OK)
    assert second.listing(mixed) == FILTERED
    eventually(lambda: second.get(file, Attr.UNCACHEABLE_FILE_DATA), True)


@pytest.mark.parametrize("fault", ["down", "frozen"])
def test_without_the_database_nothing_new_is_granted(admin, postgres, clients, mixed, fault):
    first, second = clients
    file, _ = first.handle(f"{mixed}/mine"), second.listing(mixed)
    stateid = first.open(file)
    with getattr(postgres, fault)():
        for client in clients:
            eventually(lambda client=client: outcome(client.listing, mixed), Status.DELAY)
        assert outcome(second.open, file) is Status.DELAY
        assert outcome(first.create, f"{mixed}/new") is Status.DELAY
        assert not admin.on_disk(f"{mixed}/new").exists()
        assert first.read(file, stateid) == b"hers"
    eventually(lambda: status_of(first.put, f"{mixed}/new", b"text"), Status.OK)
    eventually(lambda: outcome(second.contents, f"{mixed}/new"), b"text")
    assert first.read(file, stateid) == b"hers"
    first.close(file, stateid)
