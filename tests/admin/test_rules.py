import codecs
import os
from contextlib import ExitStack, closing, suppress

import pytest

from gateway.common.errors import CommandError
from gateway.harness.gateway_process import GatewayProcess
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Status
from gateway.store.lookup.search import MAX_DIRECTORIES
from tests.lab import site
from tests.lab.console import HOSTILE, Console, console_of
from tests.lab.nfs import outcome, status_of
from tests.lab.site import eventually

pytestmark = pytest.mark.slow

FILTERED, WHOLE = ["mine"], ["mine", "theirs"]
MARKED = ["hidden", "offline", "system", "usual"]
ON, OFF = {"abe": "on"}, {"abe": "off"}


@pytest.fixture
def fill(admin):
    """Makes a folder with a file that alice may read, and one that she may not."""

    def make(path):
        admin.make_directory(path, admin.acl("everyone:f"))
        admin.write(f"{path}/mine", b"hers", admin.acl("alice:m"))
        admin.write(f"{path}/theirs", b"his", admin.acl("bob"))
        return path

    return make


@pytest.fixture
def plain(new_folder):
    return new_folder("plain", "everyone:f")


def without(names, *left_out):
    return [name for name in names if name not in left_out]


@pytest.mark.parametrize(("share", "by_share"), [("abe", FILTERED), ("plain", WHOLE)])
def test_abe_and_attribute_88_follow_the_rule(abegate, alice, new_folder, fill, share, by_share):
    path = fill(f"{new_folder(share)}/d")
    handle = alice.handle(path)

    def check(expected):
        assert alice.listing(handle) == expected
        assert alice.get(handle, Attr.UNCACHEABLE_DIRENT_METADATA) == (expected == FILTERED)

    check(by_share)
    for word, expected in (("on", FILTERED), ("off", WHOLE), ("on", FILTERED), ("share", by_share)):
        abegate(f"rule set {path} --abe {word}")
        check(expected)
    abegate(f"rule set {path} --abe {'off' if share == 'abe' else 'on'}")
    abegate(f"rule remove {path}")
    check(by_share)


def test_the_innermost_rule_decides(abegate, alice, plain, fill):
    paths = [fill(plain + tail) for tail in ("/a", "/a/b", "/a/b/c", "/a/b/c/d", "/ab")]
    abegate(f"rule set {plain}/a --abe on")
    abegate(f"rule set {plain}/a/b --hide hidden")
    abegate(f"rule set {plain}/a/b/c --abe share")
    assert ["theirs" in alice.listing(path) for path in paths] == [False, False, True, True, True]
    assert [rule["path"] for rule in abegate.json(f"rule list {plain}/a/b")] == paths[1:3]
    assert abegate.explain(f"{plain}/a/b/theirs", "alice").listed.path == f"{plain}/a"


def test_a_rule_set_in_another_case_holds(abegate, alice, plain, fill):
    path = fill(f"{plain}/Mixed")
    with suppress(CommandError):  # To refuse it is as good as to find the folder.
        abegate(f"rule set {plain}/mixed --abe on")
    assert (abegate.rules(), alice.listing(path)) in (({}, WHOLE), ({path: ON}, FILTERED))


def test_a_folder_renamed_and_replaced_at_once(abegate, admin, alice, folder, fill):
    path, moved = fill(f"{folder}/d"), f"{folder}/moved"
    abegate(f"rule set {path} --abe off")
    assert alice.listing(path) == WHOLE
    admin.rename(path, moved)
    fill(path)
    eventually(abegate.rules, {moved: OFF})
    eventually(lambda: (alice.listing(path), alice.listing(moved)), (FILTERED, WHOLE))


def test_a_waiting_rule_keeps_its_path_and_can_be_removed(abegate, admin, plain, fill, load):
    old, new = fill(f"{plain}/old"), f"{plain}/new"
    abegate(f"rule set {old} --offline deny")
    load([f"{old}/later"], "--allow-missing")
    admin.rename(old, new)
    eventually(abegate.rules, {new: {"offline": "deny"}, f"{old}/later?": ON})
    abegate(f"rule remove {old}/later")
    assert abegate.rules().keys() == {new}


def test_a_rule_on_an_exports_root(abegate, alice, plain, fill):
    path = fill(f"{plain}/d")
    abegate("rule set /plain/ --abe on")
    assert alice.listing(path) == FILTERED
    assert abegate.rules() == {"/plain": ON}


def test_another_spelling_is_the_same_folder(abegate, alice, plain, fill):
    path = fill(f"{plain}/Mixed")
    abegate(f"rule set {path} --abe on")
    abegate(f"rule set /by-user/alice{plain}/./Mixed/ --offline deny")
    assert abegate.rules() == {path: ON | {"offline": "deny"}}
    assert alice.listing(f"/by-user/alice{path}") == FILTERED


def test_the_change_attribute_moves_with_the_rules(abegate, alice, plain, fill):
    top, below = fill(f"{plain}/a"), fill(f"{plain}/a/b")
    for command in (f"set {top} --abe on", f"set {top} --hide hidden", f"remove {top}"):
        before = [alice.get(path, Attr.CHANGE) for path in (top, below)]
        abegate(f"rule {command}")
        assert alice.get(top, Attr.CHANGE) != before[0]
        assert alice.get(below, Attr.CHANGE) != before[1]


def test_a_rule_grants_no_right(abegate, admin, alice, smb, folder, fill):
    path = fill(f"{folder}/d")
    admin.make_directory(f"{path}/closed", admin.acl("bob"))
    abegate(f"rule set {folder} --abe off --hide hidden --except alice --offline recall")
    abegate(f"rule set {path}/closed --abe off")
    assert alice.listing(path) == ["closed/", *WHOLE]
    assert smb["alice"].listing(path) == FILTERED
    assert alice.contents(f"{path}/theirs") is None
    assert alice.listing(f"{path}/closed") is None
    assert outcome(alice.open, f"{path}/theirs", opens.SHARE_WRITE) is Status.ACCESS
    assert outcome(alice.get, f"{path}/theirs", Attr.ACL) is Status.ACCESS


@pytest.mark.parametrize("words", ["hidden", "system", "offline", "hidden,system,offline"])
def test_hidden_entries_leave_listings_and_still_open(abegate, alice, marked, words):
    assert alice.listing(marked) == MARKED
    abegate(f"rule set {marked} --hide {words}")
    assert alice.listing(marked) == without(MARKED, *words.split(","))
    assert [alice.contents(f"{marked}/{name}") for name in MARKED] == [b"text"] * 4
    abegate(f"rule set {marked} --hide none")
    assert alice.listing(marked) == MARKED


@pytest.mark.parametrize(
    ("excepted", "seeing"),
    [
        ("alice", "alice"),
        ("'LAB\\bob'", "bob"),
        ("@eng", "bob carol"),
        ("staff", "alice bob"),
        ("@unmapped", "alice carol"),
        ("alice --except carol", "alice carol"),
    ],
)
def test_some_are_excepted_from_hiding(abegate, gateway, marked, excepted, seeing):
    abegate(f"rule set {marked} --hide hidden --except {excepted}")
    found = [name for name in site.PEOPLE if "hidden" in gateway.client(name).listing(marked)]
    assert found == seeing.split()


def test_only_hiding_with_exceptions_makes_listings_differ(abegate, alice, plain):
    abegate(f"rule set {plain} --hide hidden")
    assert not alice.get(plain, Attr.UNCACHEABLE_DIRENT_METADATA)
    abegate(f"rule set {plain} --hide hidden --except bob")
    assert alice.get(plain, Attr.UNCACHEABLE_DIRENT_METADATA)


def test_offline_files_are_refused_or_recalled(abegate, alice, marked):
    path, top = f"{marked}/offline", "/abe"
    assert alice.contents(path) == b"text"
    abegate(f"rule set {top} --offline deny")
    for access in (opens.SHARE_READ, opens.SHARE_WRITE):
        assert status_of(alice.open, path, access) is Status.ACCESS
    assert status_of(alice.read, path, basics.ANONYMOUS_STATEID) is Status.ACCESS
    assert status_of(alice.set, path, {Attr.SIZE: 0}) is Status.ACCESS
    assert alice.listing(marked) == MARKED
    assert alice.attributes(path, Attr.SIZE, Attr.OFFLINE) == {Attr.SIZE: 4, Attr.OFFLINE: True}
    assert alice.contents(f"{marked}/usual") == b"text"
    read = abegate.explain(path, "alice").read
    assert (read.granted, read.path) == (False, top)
    abegate(f"rule set {marked} --offline recall")
    assert alice.contents(path) == b"text"


def test_matching_files_have_attribute_87(abegate, admin, alice, plain):
    admin.make_directory(f"{plain}/sub.db", admin.acl("everyone"))
    for name in ("a.db", "B.DB", "a.dbx", "log1", "sub.db/c.db"):
        admin.write(f"{plain}/{name}", b"", admin.acl("alice:f"))
    abegate(f"rule set {plain} --uncacheable-files *.db --uncacheable-files log[0-9]")
    entries = alice.page(plain, 0, 65536, Attr.UNCACHEABLE_FILE_DATA).entries
    having = {e.name for e in entries if any(alice.decode(e.attributes).values())}
    assert having == {b"a.db", b"B.DB", b"log1"}
    assert alice.get(f"{plain}/sub.db/c.db", Attr.UNCACHEABLE_FILE_DATA)
    assert outcome(alice.set, f"{plain}/a.db", {Attr.UNCACHEABLE_FILE_DATA: False}) is Status.PERM
    abegate(f"rule set {plain}/sub.db --uncacheable-files ''")
    assert not alice.get(f"{plain}/sub.db/c.db", Attr.UNCACHEABLE_FILE_DATA)


def test_writes_to_an_open_file_become_stable(abegate, alice, plain, fill):
    folder = fill(f"{plain}/d")
    handle = alice.handle(f"{folder}/mine")
    stateid = alice.open(handle, opens.SHARE_WRITE)

    def committed():
        return alice.write(handle, stateid, b"x", stable=data.UNSTABLE).committed

    assert committed() == data.UNSTABLE
    abegate(f"rule set {folder} --uncacheable-files m*")
    assert committed() == data.FILE_SYNC
    alice.rename(f"{folder}/mine", f"{folder}/other")
    assert committed() == data.UNSTABLE
    alice.rename(f"{folder}/other", f"{folder}/mine")
    assert committed() == data.FILE_SYNC
    abegate(f"rule remove {folder}")
    assert committed() == data.UNSTABLE
    alice.close(handle, stateid)


def test_settings_are_changed_and_unset_one_by_one(abegate, alice, plain, fill):
    path = fill(f"{plain}/d")
    abegate(f"rule set {plain} --abe on")
    abegate(f"rule set {path} --abe off --uncacheable-files *.db")
    abegate(f"rule set {path} --offline deny")
    assert abegate.rules()[path] == OFF | {"offline": "deny", "uncacheable_files": ["*.db"]}
    assert alice.listing(path) == WHOLE
    abegate(f"rule set {path} --unset abe --unset uncacheable-files")
    assert abegate.rules()[path] == {"offline": "deny"}
    assert alice.listing(path) == FILTERED


@pytest.mark.parametrize("over", ["smb", "nfs"])
def test_a_rule_follows_its_folder(abegate, admin, alice, plain, fill, over):
    rename = admin.rename if over == "smb" else alice.rename
    for tail in ("/a", "/a/b", "/elsewhere"):
        fill(plain + tail)
    abegate(f"rule set {plain}/a/b --abe on")
    for old, new, now in (
        ("a/b", "a/c", "a/c"),
        ("a", "z", "z/c"),
        ("z/c", "elsewhere/d", "elsewhere/d"),
        ("elsewhere/d", "elsewhere/D", "elsewhere/D"),
    ):
        rename(f"{plain}/{old}", f"{plain}/{new}")
        eventually(lambda now=now: status_of(alice.handle, f"{plain}/{now}"), Status.OK)
        assert alice.listing(f"{plain}/{now}") == FILTERED
        eventually(abegate.rules, {f"{plain}/{now}": ON})
    assert alice.listing(fill(f"{plain}/z/c")) == WHOLE


def test_folders_that_swap_names_keep_their_rules(abegate, admin, alice, plain, fill):
    one, other = fill(f"{plain}/one"), fill(f"{plain}/other")
    abegate(f"rule set {one} --abe on")
    abegate(f"rule set {other} --abe off")
    for old, new in ((one, f"{plain}/aside"), (other, one), (f"{plain}/aside", other)):
        admin.rename(old, new)
    eventually(abegate.rules, {one: OFF, other: ON})
    eventually(lambda: (alice.listing(one), alice.listing(other)), (WHOLE, FILTERED))


def test_rules_survive_a_restart_and_a_rename_meanwhile(samba, start_gateway, admin, plain, fill):
    gateway = start_gateway(site.export(samba, "plain"))
    stays, moves = fill(f"{plain}/stays"), fill(f"{plain}/moves")
    with console_of(gateway) as abegate:
        abegate(f"rule set {stays} --abe on --hide system --except @eng --offline deny")
        abegate(f"rule set {moves} --abe on --uncacheable-files *.db")
        before = abegate.rules()
        gateway.server.kill()
        admin.rename(moves, f"{plain}/moved")
        gateway.server.start()
        alice = gateway.client("alice")
        assert alice.listing(stays) == alice.listing(f"{plain}/moved") == FILTERED
        eventually(abegate.rules, {stays: before[stays], f"{plain}/moved": before[moves]})


def test_a_removed_folders_rule_waits_at_its_path(abegate, admin, alice, plain, fill):
    path = f"{plain}/d"
    admin.make_directory(path)
    abegate(f"rule set {path} --abe on")
    admin.remove(path)
    eventually(abegate.rules, {f"{path}?": ON})
    assert "(missing)" in abegate("rule list")
    fill(path)
    eventually(lambda: outcome(alice.listing, path), FILTERED)
    eventually(abegate.rules, {path: ON})


def test_abe_off_does_not_pass_to_the_next_owner_of_the_inode(abegate, admin, alice, folder, fill):
    path = f"{folder}/gone"
    admin.make_directory(path)
    abegate(f"rule set {path} --abe off")
    admin.remove(path)
    others = [fill(f"{folder}/{number}") for number in range(3)]  # ext4 reuses an inode at once.
    assert [alice.listing(other) for other in others] == [FILTERED] * 3
    eventually(abegate.rules, {f"{path}?": OFF})
    assert [alice.listing(other) for other in others] == [FILTERED] * 3


def test_nor_does_it_when_the_inode_is_reused_while_stopped(
    samba, start_gateway, admin, folder, fill
):
    gateway, path = start_gateway(site.export(samba, "abe")), f"{folder}/gone"
    admin.make_directory(path)
    with console_of(gateway) as abegate:
        abegate(f"rule set {path} --abe off")
        gateway.server.kill()
        admin.remove(path)
        others = [fill(f"{folder}/{number}") for number in range(3)]
        gateway.server.start()
        eventually(abegate.rules, {f"{path}?": OFF})
    assert [gateway.client("alice").listing(other) for other in others] == [FILTERED] * 3


def test_export_and_import_keep_everything(abegate, alice, plain, tmp_path):
    names = ("with space", "quo\"te's\\", "übergröße 日本 🙂", "[[rule]] # =", HOSTILE)
    for name in names:
        alice.make(f"{plain}/{name}")
        abegate("rule set --abe on --uncacheable-files", name, f"{plain}/{name}")
    abegate(f"rule set {plain} --hide system,hidden --except alice --except @eng --offline deny")
    abegate("rule set /abe --abe share --hide none --uncacheable-files ''")
    abegate("rule set /posix --hide hidden --except @unmapped --except Everyone")
    before, file = abegate.rules(), tmp_path / "rules.toml"
    assert before.keys() == {"/abe", "/posix", plain, *(f"{plain}/{name}" for name in names)}
    abegate("rule export", file)
    assert abegate("rule export") == file.read_text()
    for path in before:
        abegate("rule remove", path)
    assert abegate.rules() == {}
    abegate("rule import", file)
    assert abegate.rules() == before


@pytest.fixture
def load(abegate, tmp_path):
    def import_rules(paths, options=""):
        text = "".join(f'[[rule]]\npath = "{path}"\nabe = "on"\n' for path in paths)
        (tmp_path / "rules.toml").write_text(text)
        abegate(f"rule import {options}", tmp_path / "rules.toml")

    return import_rules


def test_import_adds_or_replaces(abegate, alice, plain, fill, load):
    one, other = fill(f"{plain}/one"), fill(f"{plain}/other")
    abegate(f"rule set {one} --offline deny")
    abegate(f"rule set {other} --abe on")
    load([one])
    assert abegate.rules() == {one: ON, other: ON}
    load([one], "--replace")
    assert abegate.rules() == {one: ON}
    assert (alice.listing(one), alice.listing(other)) == (FILTERED, WHOLE)


def test_import_takes_all_or_nothing(abegate, alice, plain, fill, load):
    there, later = fill(f"{plain}/there"), f"{plain}/later"
    abegate(f"rule set {plain} --offline deny")
    with pytest.raises(CommandError, match="later"):
        load([there, later], "--replace")
    assert abegate.rules() == {plain: {"offline": "deny"}}
    load([there, later], "--replace --allow-missing")
    assert abegate.rules() == {there: ON, f"{later}?": ON}
    fill(later)
    eventually(lambda: outcome(alice.listing, later), FILTERED)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_import_reads_what_windows_editors_write(abegate, plain, fill, tmp_path, mark, encoding):
    path, file = fill(f"{plain}/größe"), tmp_path / "rules.toml"
    file.write_bytes(mark + f'[[rule]]\r\npath = "{path}"\r\nabe = "on"\r\n'.encode(encoding))
    abegate("rule import", file)
    assert abegate.rules() == {path: ON}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[[rule]\n", "line 1"),
        ('[[rule]]\nabe = "on"\n', "path"),
        ('[[rule]]\npath = "/abe"\nabe = true\n', "abe"),
        ('[[rule]]\npath = "/abe"\nhied = "hidden"\n', "hied"),
        ('[[rules]]\npath = "/abe"\nabe = "on"\n', "rules"),
    ],
)
def test_a_faulty_file_changes_nothing(abegate, plain, tmp_path, text, named):
    abegate(f"rule set {plain} --abe on")
    (tmp_path / "file").write_text(text)
    with pytest.raises(CommandError, match=named):
        abegate("rule import --replace", tmp_path / "file")
    assert abegate.rules() == {plain: ON}


def test_one_service_rules_two_gateways(samba, scratch, start_gateway, admin, plain, fill):
    home, export = scratch(), site.export(samba, "plain")
    path, moved = fill(f"{plain}/d"), f"{plain}/moved"
    with ExitStack() as stack:
        service = GatewayProcess(site.write_config(home, [export]), "policy", "serve")
        stack.callback(service.kill)
        where = {"connect": f"unix:{home}/state/policy.sock"}
        users = [start_gateway(export, policy=where).client("alice") for _ in range(2)]
        abegate = stack.enter_context(closing(Console(home)))

        def listings(path):
            return [outcome(user.listing, path) for user in users]

        assert listings(path) == [WHOLE] * 2
        abegate(f"rule set {path} --abe on")
        assert listings(path) == [FILTERED] * 2
        assert len({client["gateway"] for client in abegate.json("clients")}) == 2
        abegate(f"attr set {path}/mine 87=on")
        assert all(user.get(f"{path}/mine", Attr.UNCACHEABLE_FILE_DATA) for user in users)

        assert service.stop() == 0
        service.start()
        assert abegate.rules() == {path: ON}
        eventually(lambda: listings(path), [FILTERED] * 2)
        admin.rename(path, moved)
        eventually(abegate.rules, {moved: ON})
        eventually(lambda: listings(moved), [FILTERED] * 2)
        abegate(f"rule remove {moved}")
        eventually(lambda: listings(moved), [WHOLE] * 2)
    assert "Traceback" not in service.log.read_text()


def test_a_rule_outlasts_a_visit_by_another_rules_folder(abegate, admin, alice, plain, fill):
    for name, abe in (("hr", "on"), ("open", "off")):
        admin.make_directory(f"{plain}/{name}", admin.acl("everyone"))
        abegate(f"rule set {plain}/{name} --abe {abe}")
    admin.remove(f"{plain}/hr")
    admin.rename(f"{plain}/open", f"{plain}/hr")
    eventually(abegate.rules, {f"{plain}/hr": {"abe": "off"}, f"{plain}/hr?": {"abe": "on"}})
    admin.rename(f"{plain}/hr", f"{plain}/open")
    admin.make_directory(f"{plain}/hr", admin.acl("everyone"))
    eventually(abegate.rules, {f"{plain}/hr": {"abe": "on"}, f"{plain}/open": {"abe": "off"}})


def test_a_folder_that_moves_out_of_sight_keeps_its_rule(abegate, admin, alice, new_folder):
    here, far = new_folder("plain"), new_folder("plain")
    for number in range(MAX_DIRECTORIES):
        admin.on_disk(f"{here}/{number}").mkdir()
    admin.make_directory(f"{here}/hr", admin.acl("everyone"))
    admin.write(f"{here}/hr/his", b"", admin.acl("bob"))
    abegate(f"rule set {here}/hr --abe on")
    admin.rename(f"{here}/hr", f"{far}/hr")
    admin.make_directory(f"{here}/hr", admin.acl("everyone"))

    def actions():
        return [e["action"] for e in abegate.events("changed") if e["path"] == f"{here}/hr"]

    eventually(actions, ["rule set", "rule waits", "rule attached"])
    assert alice.listing(f"{far}/hr") == []
    eventually(abegate.rules, {f"{here}/hr": {"abe": "on"}, f"{far}/hr": {"abe": "on"}})


def test_another_name_does_not_get_a_file_out_of_a_rule(abegate, admin, alice, new_folder):
    ruled, free = new_folder("plain", "everyone:m"), new_folder("plain", "everyone:m")
    abegate(f"rule set {ruled} --uncacheable-files *.db --offline deny")
    admin.write(f"{ruled}/a.db", b"", admin.acl("everyone:m"))
    alice.link(f"{ruled}/a.db", f"{free}/copy")
    stateid = alice.open(f"{free}/copy", opens.SHARE_WRITE)
    assert (
        alice.write(f"{free}/copy", stateid, b"x", stable=data.UNSTABLE).committed == data.FILE_SYNC
    )
    alice.close(f"{free}/copy", stateid)
    os.setxattr(admin.on_disk(f"{free}/copy"), "user.DOSATTRIB", b"0x1020\0")
    assert alice.contents(f"{free}/copy") is None


def test_errands_go_to_a_gateway_that_has_the_export(samba, scratch, start_gateway, admin, plain):
    folder, exports = scratch(), [site.export(samba, share) for share in ("abe", "plain")]
    where = {"connect": f"unix:{folder}/state/policy.sock"}
    service = GatewayProcess(site.write_config(folder, exports, policy=where), "policy", "serve")
    try:
        for export in exports:
            start_gateway(export, policy=where)
        with closing(Console(folder)) as abegate:
            assert abegate.json(f"attr set {plain} 88=on")["uncacheable_dirent_metadata"]
    finally:
        service.stop()
