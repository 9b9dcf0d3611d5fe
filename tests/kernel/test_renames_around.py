"""NFS users work on while an SMB user renames their folders, on a Samba with its defaults."""

import shlex
from contextlib import closing

import pytest
from smb.smb_structs import OperationFailure

from tests.lab import site

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

USERS = ("alice", "bob")
# In each round a user lists the folder, reads, adds a file, and appends to a file of their own.
WORK = """
trap 'echo "$0 failed at: $BASH_COMMAND"' ERR
round() {
    names=$(ls); [ $(sed -n /^$1-/p <<<$names | wc -l) = $(($2 - 1)) ]; [ "$(cat note)" = text ]
    echo $2 >$1-$2; echo $2 >>$1.log; [ "$(cat $1.log)" = "$(seq $2)" ]
}
"""
IN_TURNS = """
for n in 1 2 3; do round $0 $n; pause $0$n; done
[ $(ls | wc -l) = 9 ]
"""
AT_ONCE = "n=0; until [ -e /job/enough-to-rename ]; do round $0 $((n += 1)); sleep .2; done"


class Tree:
    """The folders a/b/c of a share that has no setting but its path, as carol has them over SMB."""

    def __init__(self, samba):
        self._top, self.names = samba.root / "posix", ["a", "b", "c"]
        self.carol = site.smb_user(samba, "carol")
        for depth in range(3):
            (folder := self._top.joinpath(*self.names[: depth + 1])).mkdir()
            folder.chmod(0o777)
        (folder / "note").write_text("text")
        (folder / "note").chmod(0o644)

    def rename(self, depth):
        old = "/".join(self.names[: depth + 1])
        self.carol.connection.rename("posix", old, f"{old}x")
        self.names[depth] += "x"

    def on_disk(self):
        return {file.name: file.read_text() for file in self._top.joinpath(*self.names).iterdir()}

    def rounds(self, user):
        return len(list(self._top.joinpath(*self.names).glob(f"{user}-*")))

    def close(self):
        self.carol.close()


def after(rounds):
    """What the folder holds after so many rounds of each user."""
    files = {"note": "text"}
    for user, count in rounds.items():
        own = {f"{user}-{n}": f"{n}\n" for n in range(1, count + 1)}
        files |= own | {f"{user}.log": "".join(own.values())}
    return files


@pytest.fixture
def defaults(start_samba):
    return start_samba(shares={"posix": ""})


@pytest.fixture
def tree(defaults):
    with closing(Tree(defaults)) as tree:
        yield tree


@pytest.fixture
def start(defaults, tree, start_gateway, mount, guest):
    where = mount("/posix", gateway=start_gateway(site.export(defaults, "posix")))

    def start(script):
        """Both users run it at once, from within the innermost folder."""
        script = shlex.quote(f"cd {where}/a/b/c{WORK}{script}")
        both = "".join(f"{user} bash -Eec {script} {user} &\n" for user in USERS)
        guest.start(f"{both}wait -n; wait -n")

    return start


def test_no_rename_is_refused_while_no_file_is_open(start, tree, guest):
    start(IN_TURNS)
    for number in (1, 2, 3):
        with guest.paused(f"alice{number}"), guest.paused(f"bob{number}"):
            for depth in range(3):
                tree.rename(depth)
    guest.finish()
    assert tree.on_disk() == after(dict.fromkeys(USERS, 3))


def test_renames_amid_the_work_cost_no_error_and_no_byte(start, tree, guest):
    def is_renamed(depth):
        """Since 4.22 an open file stands in the way, as it does if an SMB user has it open."""
        try:
            tree.rename(depth)
        except OperationFailure:
            return False
        return True

    def goes_on(user):
        goal = tree.rounds(user) + 1
        site.eventually(lambda: tree.rounds(user) >= goal or guest.has_ended(), True)
        assert not guest.has_ended(), guest.finish()

    start(AT_ONCE)
    for depth in (0, 1, 2) * 3:
        for user in USERS:
            goes_on(user)
        site.eventually(lambda depth=depth: is_renamed(depth), True)
    for user in USERS:
        goes_on(user)
    (guest.job / "enough-to-rename").touch()
    guest.finish()
    assert tree.on_disk() == after({user: tree.rounds(user) for user in USERS})
