"""Locks between NFS clients, and between them and SMB users."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from gateway.acl import rights

pytestmark = pytest.mark.slow

SHARED, SOLE, WAIT, UNLOCK = 0x11, 0x12, 0x2, 0x4
TAKE = "take() { flock -n -E 99 $@ && echo taken || echo refused $?; }\n"


@pytest.fixture
def file(admin, team):
    admin.write(f"{team}/f", b"text\n", admin.acl("staff:m"))
    return f"{team}/f"


@pytest.fixture
def over_smb(admin, file):
    with admin.opened(file, rights.READ | rights.WRITE) as opened:
        yield opened


def test_flock_is_refused_and_then_waits_for_an_smb_lock(inside, admin, team, over_smb):
    assert admin.try_lock(over_smb, 100, 10)
    shell = inside(team)
    shell.start(
        "alice",
        f"""{TAKE}exec 3<>f; take -x 3; take -s 3
        flock 3 & sleep 1; kill -0 $!; pause waiting; wait $!; pause holding""",
    )
    with shell.guest.paused("waiting"):
        assert admin.try_lock(over_smb, 100, 10, UNLOCK)
    with shell.guest.paused("holding"):
        assert not admin.try_lock(over_smb, 100, 10)
    assert shell.guest.finish().splitlines() == 2 * ["refused 99"]


def test_an_smb_lock_is_refused_and_then_waits_for_flock(inside, admin, team, over_smb):
    shell = inside(team)
    shell.start("alice", "exec 3<>f; flock -s 3; pause shared; flock -x 3; pause sole; flock -u 3")
    with shell.guest.paused("shared"):
        assert not admin.try_lock(over_smb, 0, 1)
        assert admin.try_lock(over_smb, 0, 1, SHARED)
        assert admin.try_lock(over_smb, 0, 1, UNLOCK)
    with ThreadPoolExecutor() as pool:
        with shell.guest.paused("sole"):
            assert not admin.try_lock(over_smb, 0, 1, SHARED)
            waiter = pool.submit(admin.try_lock, over_smb, 0, 1, WAIT)
            assert not wait([waiter], timeout=0.3).done
        assert waiter.result()
    shell.guest.finish()


def test_a_mere_lease_blocks_nothing(inside, admin, team, file, lease):
    held = lease(file)
    assert inside(team).run("alice", f"{TAKE}exec 3>>f; take -x 3; echo more >&3") == "taken\n"
    assert held.is_broken
    assert admin.on_disk(file).read_text() == "text\nmore\n"


def test_between_nfs_clients_a_lock_is_advisory(inside, team, file):
    other = inside(team, options="vers=4.1")
    said = inside(team).run(
        "alice",
        f"""{TAKE}exec 3<>f 4<>{other.where}/f; flock 3; take -s 4
        echo more >>{other.where}/f; cat {other.where}/f; exec 3>&-; flock -w 60 4""",
    )
    assert said.splitlines() == ["refused 99", "text", "more"]


def test_smb_users_see_ranges_split_upgrade_and_merge(inside, admin, team, over_smb):
    def held():
        """For each of five ranges: w if it is locked for writing, r for reading, else a dot."""
        return "".join(
            "." if can_lock(n, SOLE) else "r" if can_lock(n, SHARED) else "w"
            for n in range(0, 50, 10)
        )

    def can_lock(offset, kind):
        return admin.try_lock(over_smb, offset, 10, kind) and admin.try_lock(
            over_smb, offset, 10, UNLOCK
        )

    steps = [
        ("SH", 0, 40, "rrrr."),
        ("UN", 10, 10, "r.rr."),
        ("EX", 20, 10, "r.wr."),
        ("EX", 0, 40, "wwww."),
        ("SH", 30, 0, "wwwrr"),
        ("UN", 0, 0, "....."),
    ]
    shell = inside(team)
    shell.start_python(
        "alice",
        f"""
        import fcntl, os
        f = os.open("f", os.O_RDWR)
        for step, (kind, start, length, _) in enumerate({steps}):
            fcntl.lockf(f, getattr(fcntl, "LOCK_" + kind), length, start)
            os.spawnlp(os.P_WAIT, "bash", "bash", "-c", f"pause step{{step}}")
        """,
    )
    for step, (*_, expected) in enumerate(steps):
        with shell.guest.paused(f"step{step}"):
            assert held() == expected
    shell.guest.finish()
