"""Two users on one machine, whose kernel shares its caches between them."""

import pytest

from tests.lab import site

pytestmark = pytest.mark.slow

RIGHT = {"alice": "a b", "bob": "b c"}
TURNS = 'for i in $(seq {}); do for u in alice bob; do echo "$u:" $($u ls $D); done; done'
RACE = """
for u in alice bob; do
    $u bash -c 'for i in $(seq 100); do echo "$0:" $(ls $1); done' $u $D >/tmp/race-$u &
done
wait; cat /tmp/race-alice /tmp/race-bob
"""


def count_wrong(output, expected):
    listings = [line.split(":", 1) for line in output.splitlines()]
    assert len(listings) == expected, output
    return sum(names.strip() != RIGHT[name] for name, names in listings)


def test_users_who_take_turns_see_only_their_own_entries(inside, example):
    assert count_wrong(inside(example)(TURNS.format(50)), 100) == 0


def test_racing_users_are_seldom_wrong_and_recover(inside, example):
    shell = inside(example)
    wrong = count_wrong(shell(RACE), 200)
    print(f"racing: {wrong} wrong listings in 200")
    assert wrong <= 20
    assert count_wrong(shell(TURNS.format(10)), 20) == 0


def test_neither_user_reads_or_blocks_the_other(inside, example):
    said = inside(example)("""
        for round in 1 2; do
            for try in "bob a" "alice a" "bob a" "alice c" "bob c" "alice c"; do
                set -- $try; echo "$1 $2: $($1 cat $D/$2 2>&1 | sed 's/.*: //')"
            done
        done
    """)
    assert said.splitlines() == 2 * [
        "bob a: Permission denied",
        "alice a: text of a",
        "bob a: Permission denied",
        "alice c: Permission denied",
        "bob c: text of c",
        "alice c: Permission denied",
    ]


def test_one_users_miss_leaves_anothers_shell_in_place(inside, admin, folder):
    admin.make_directory(f"{folder}/bobs", admin.acl("bob"))
    admin.write(f"{folder}/bobs/note", b"mine", admin.acl("bob"))
    said = inside(folder)("""
        bob bash -c 'cd $0/bobs; : >/tmp/bob/in
            until [ -e /tmp/tried ]; do sleep .1; done; cat note' $D &
        until [ -e /tmp/bob/in ]; do sleep .1; done
        alice ls $D/bobs 2>&1 | sed 's/.*: //' || true
        : >/tmp/tried; wait $!
    """)
    assert said == "Permission denied\nmine"


def test_a_revoked_folder_leaves_the_listing_and_returns(inside, admin, alice, folder):
    def grant(name):
        for path in ("team/plan", "team"):
            admin.secure(f"{folder}/{path}", admin.acl(name))
        site.eventually(lambda: bool(alice.listing(folder)), name == "alice")

    admin.make_directory(f"{folder}/team", admin.acl("alice"))
    admin.write(f"{folder}/team/plan", b"plan\n", admin.acl("alice"))
    shell = inside(folder)
    look = "ls; cat team/plan 2>&1 || true"
    assert shell.run("alice", look) == "team\nplan\n"
    grant("bob")
    assert shell.run("alice", look) == "cat: team/plan: Permission denied\n"
    grant("alice")
    site.eventually(lambda: alice.listing(f"{folder}/team"), ["plan"])
    assert shell.run("alice", look) == "team\nplan\n"
