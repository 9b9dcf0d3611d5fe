"""Backups and other machines notice every change, and open files outlast their names."""

import time

import pytest

from tests.lab.site import eventually

pytestmark = pytest.mark.slow

APART = "vers=4.2,nosharecache"


def test_an_incremental_backup_holds_what_changed_and_no_more(inside, admin, team):
    for name in ("replaced", "rewritten", "secured", "untouched"):
        admin.write(f"{team}/{name}", b"old", admin.acl("staff:f", "alice"))
        admin.set_basics(f"{team}/{name}", modified=480_000_000)
    snapshot = f"/tmp/{team.rpartition('/')[2]}.snap"
    backup = f"tar -g {snapshot} -cvf /dev/null . 2>/dev/null | sort"
    backups = inside(team, options=f"{APART},actimeo=0")
    # tar compares the guest's clock with the gateway's, so each must pass the other.
    behind = "[ $(date +%s) -le $(stat -c %Z * | sort -n | tail -n 1) ]"
    assert len(backups.run("alice", f"while {behind}; do sleep .2; done; {backup}").split()) == 5
    done_at = int(backups.run("alice", "date +%s%N"))
    eventually(lambda: time.time_ns() > done_at, True)
    inside(team).run(
        "alice",
        """
        echo new >new; touch -d 1980-01-01 new; mv new replaced
        printf new >rewritten; touch -r untouched rewritten
        chmod 600 secured""",
    )
    assert backups.run("alice", backup).split() == ["./", "./replaced", "./rewritten", "./secured"]


def test_another_machine_reads_a_rewrite_with_the_same_size_and_mtime(inside, admin, team):
    admin.write(f"{team}/f", b"old", admin.acl("staff:m"))
    admin.set_basics(f"{team}/f", modified=480_000_000)
    here, there = inside(team), inside(team, options=APART)
    assert there.run("bob", "cat f") == "old"
    here.run("alice", "printf new >f; touch -d @480000000 f .")
    assert there.run("bob", "cat f") == "new"


@pytest.mark.parametrize(
    "lose_name", ["os.rename(there('g'), there('f'))", "os.unlink(there('f'))"]
)
def test_a_file_that_another_machine_replaces_or_removes_stays_usable(inside, team, lose_name):
    here, there = inside(team), inside(team, options=APART)
    said = here.python(
        "bob",
        f"""
        import os
        there = lambda name: os.path.join({there.where!r}, name)
        f = os.open("f", os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o644)
        os.write(f, b"first"); os.fsync(f)
        before = os.fstat(f)
        with open(there("g"), "w") as g:
            g.write("other")
        {lose_name}
        os.write(f, b" second"); os.fsync(f)
        os.ftruncate(f, 7)
        now = os.fstat(f)
        print(now.st_size, (now.st_mode, now.st_uid) == (before.st_mode, before.st_uid))
        os.fchmod(f, 0o600); os.utime(f, (9, 9))
        now = os.fstat(f)
        print(oct(now.st_mode & 0o777), now.st_mtime, os.pread(f, 99, 0))
        os.close(f)
        """,
    )
    assert said.splitlines() == ["7 True", "0o600 9.0 b'first s'"]
