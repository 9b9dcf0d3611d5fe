"""One mount of /by-user, and users who race each other on it."""

import shlex

import pytest

from tests.kernel.test_listings import count_wrong
from tests.lab.shell import Shell

pytestmark = pytest.mark.slow

# Two processes, each of one user. A process for each listing would take minutes under emulation.
RACE = """
import os, sys
tight, lockstep, *paths = sys.argv[1:]
pipes = [os.pipe(), os.pipe()]
me = 0 if os.fork() else 1
name, uid = (("alice", 20001), ("bob", 20002))[me]
os.setgroups([]); os.setgid(uid); os.setuid(uid)

def meet():
    os.write(pipes[me][1], b".")
    os.read(pipes[1 - me][0], 1)

found = []
meet()
for _ in range(int(tight)):
    found.append(os.listdir(paths[me]))
for turn in range(int(lockstep)):
    opened = os.scandir(paths[me])
    meet()  # Both have it open, and neither has read.
    if turn % 2 == me:
        meet()
    found.append([entry.name for entry in opened])
    if turn % 2 != me:
        meet()
    meet()
if me == 0:
    os.wait()
sys.stdout.write("".join(f"{name}: {' '.join(sorted(names))}\\n" for names in found))
"""


def race(guest, tight, lockstep, hers, his):
    said = guest.run(f"python3 -I -S -c {shlex.quote(RACE)} {tight} {lockstep} {hers} {his}")
    return count_wrong(said, 2 * (tight + lockstep))


def test_racing_users_never_get_each_others_listings(guest, mount, example):
    views = mount("/by-user")
    paths = f"{views}/alice{example}", f"{views}/bob{example}"
    wrong = race(guest, 500, 0, *paths), race(guest, 0, 500, *paths)
    print(f"by-user: {wrong[0]} wrong in 1000 racing, {wrong[1]} in 1000 with both open first")
    assert wrong == (0, 0)


def test_the_same_race_does_leak_on_the_shared_path(guest, inside, example):
    """Without this the test above might pass because it does not race at all."""
    where = inside(example).where
    wrong = race(guest, 0, 50, where, where)
    print(f"shared: {wrong} wrong in 100 with both open first")
    assert wrong > 0


def test_only_its_owner_gets_into_a_view(guest, mount, example):
    views = mount("/by-user")
    said = guest.run(f"""
        alice bash -c 'cd {views}/alice{example}; : >/tmp/alice/in
            until [ -e /tmp/tried-view ]; do sleep .1; done; cat a; echo; pwd -P' &
        until [ -e /tmp/alice/in ]; do sleep .1; done
        alice stat {views}/alice{example}/a >/dev/null
        for who in bob env; do
            for command in "ls {views}/alice" "stat {views}/alice{example}/a"; do
                $who $command 2>&1 | sed 's/.*: //' || true
            done
        done
        bob ls {views}; : >/tmp/tried-view; wait $!; umount {views}
    """)
    expected = [*["Permission denied"] * 4, "bob", "text of a", f"{views}/alice{example}"]
    assert said.splitlines() == expected


def test_files_and_locks_are_the_same_in_every_view(guest, mount, team):
    views, shared = mount("/by-user"), mount("/abe") + team.removeprefix("/abe")
    said = Shell(guest, f"{views}/alice{team}")(f"""
        alice bash -c 'echo hers >$0/f; exec 3>>$0/f; flock 3; : >/tmp/alice/locked
            until [ -e /tmp/tried-lock ]; do sleep .1; done' $D &
        until [ -e /tmp/alice/locked ]; do sleep .1; done
        try_both() {{
            for f in {views}/bob{team}/f {shared}/f; do
                bob bash -c 'exec 3>>$0; flock -n 3 && cat $0 || echo busy' $f
            done
        }}
        try_both; : >/tmp/tried-lock; wait $!; try_both
    """)
    assert said.split() == ["busy", "busy", "hers", "hers"]
