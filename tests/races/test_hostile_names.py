"""No name leads out of an exported subfolder, or around an ACL in it."""

import os
from contextlib import closing
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, files, names, opens, xattrs
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.nfs import outcome, status_of

pytestmark = pytest.mark.slow

SECRET = b"SECRET"
TOKEN = "@GMT-2020.01.02-03.04.05"
LONG = "a long name.text"
_ACLS = "acl_xattr:ignore system acls = yes\n" + site.ABE
SHARES = {
    "snapshots": _ACLS + "vfs objects = shadow_copy2 acl_xattr streams_xattr\n",
    "fruit": _ACLS + "vfs objects = catia fruit streams_xattr acl_xattr\nfruit:encoding = native\n",
    "posix": site.SHARES["posix"],
}
HIS = ("s", LONG, "\u03c3ék", "q:r", ".abegate-deleted-0123456789abcdef")
NAMES = [
    *("", ".", "..", "...", ".. ", "../out", "..\\out", "\\out", "/out", "d/s", "d\\s", "..\\new"),
    *("s\0", "s\0x", "s:x", "s::$DATA", "s:x:$DATA", ":x", "d::$INDEX_ALLOCATION", "..:x"),
    *("s:AFP_Resource", "._s", "S", "ΣÉK", "ςék", "σé\u212a", "\u03c3e\u0301k", "\u017f"),
    *("s.", "s ", "s. .", " s", "*", "?", "<", ">", 's"', "s*", "q:r", "Q:R"),
    *("..\uf026out", "s\uf022x", "q\uf022r", "\uf029\uf029", ".\uf029", "s\uf029", "\uf021"),
    *("\uf02f", "..\uf02fout", "\uf073", "s\uf000", "..\uff0fout", "..\uff3cout"),
    *(TOKEN, TOKEN.lower(), f"{TOKEN}\\s", f"{TOKEN}s", f"s{TOKEN}", f"s@{TOKEN}"),
    *(HIS[-1], HIS[-1].upper(), ".abegate-deleted-", "$Extend", "CON", "x" * 256),
]
PIECES = [*'sSd./\\:*?<>" \0~1\uf022\uf026\uf028\uf029', "..", "out", "$DATA", TOKEN]
XATTRS = [
    *("security.NTACL", "../security.NTACL", "system.posix_acl_access", "x\0security.NTACL"),
    *("DOSATTRIB", "dosattrib", "user.DOSATTRIB", "DOSATTRIB\0", "%44OSATTRIB", "SAMBA_PAI"),
    *("DosStream.x:$DATA", "dosstream.x:$DATA", "DosStream.x", "DosStream.x\uf022$DATA"),
]


class Place:
    """An exported folder that alice may add to. Only `mine` in it is hers."""

    def __init__(self, admin, share):
        self.path, self._root = f"/{share}", admin.on_disk(share)
        for folder in ("sub", "sub/d", f".snapshots/{TOKEN}/sub"):
            (self._root / folder).mkdir(parents=True)
        for name in ("out", f".snapshots/{TOKEN}/sub/s", "sub/d/s", *(f"sub/{n}" for n in HIS)):
            (self._root / name).write_bytes(SECRET)
        self._sub = self._root / "sub"
        self.mine = self._sub / "mine"
        admin.write(f"/{share}/sub/mine", b"")
        if share == "posix":
            self._sub.chmod(0o1777)
            for path in self._sub.iterdir():
                path.chmod(0o700)
            os.chown(self._sub / "mine", site.UIDS["alice"], 0)
        else:
            admin.secure(f"/{share}/sub", admin.acl("alice:m"))
            admin.secure(f"/{share}/sub/d", admin.acl("bob:f"))
            acl = os.getxattr(self._sub / "d", "security.NTACL")
            for name in HIS:
                os.setxattr(self._sub / name, "security.NTACL", acl)
            admin.secure(f"/{share}/sub/mine", admin.acl("alice:f"))
        self.alias = admin.short_name(f"/{share}/sub/{LONG}")

    def state(self, but=()):
        return {
            path: (
                path.is_file() and path.read_bytes(),
                path.stat().st_mode,
                {name: os.getxattr(path, name) for name in os.listxattr(path) if name not in but},
            )
            for path in self._root.rglob("*")
        }

    def try_name(self, name):
        """Whatever she manages to make is a new entry of the folder, and she can remove it."""
        # Samba sets the archive and hidden bits of her own file as its name changes.
        state = partial(self.state, but=["user.DOSATTRIB"])
        alice, before = self.alice, state()
        folder, mine = alice.handle(self.path), alice.handle(f"{self.path}/mine")
        lookup, remove = Step(Op.LOOKUP, files.Name(name)), Step(Op.REMOVE, files.Name(name))
        assert status_of(alice.call, folder, lookup) is not Status.OK
        assert status_of(alice.call, folder, Step(Op.SECINFO, files.Name(name))) is not Status.OK
        assert status_of(alice.call, folder, remove) is not Status.OK
        assert status_of(alice.between, folder, folder, _renaming(name, b"got")) is not Status.OK

        current, owner = basics.StateId(1, bytes(12)), basics.StateOwner(0, b"o")
        how = opens.Unchecked(alice.encode({Attr.SIZE: 0}))
        opening = (
            Step(
                Op.OPEN, opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, how, opens.ClaimNull(name))
            ),
            Step(Op.WRITE, data.WriteArgs(current, 0, data.UNSTABLE, b"written")),
            Step(Op.CLOSE, opens.CloseArgs(0, current)),
        )
        making = Step(Op.CREATE, names.CreateArgs(names.Directory(), name, alice.encode({})))
        for saved, steps, undoing in (
            (folder, opening, remove),
            (folder, [making], remove),
            (mine, [Step(Op.LINK, files.Name(name))], remove),
            (folder, [_renaming(b"mine", name)], _renaming(name, b"mine")),
        ):
            put = Step(Op.PUTFH, files.Handle(folder))
            if status_of(alice.call, saved, Step(Op.SAVEFH), put, *steps) is Status.OK:
                (made,) = state().keys() - before
                assert made.parent == self._sub, name
                if steps[0].op is Op.LINK and self.path == "/fruit" and not made.name.isascii():
                    made.unlink()  # catia maps a name back for every call but this one.
                else:
                    alice.between(folder, folder, undoing)
            assert state() == before, (name, steps[0])


def _renaming(old, new):
    return Step(Op.RENAME, names.RenameArgs(old, new))


@pytest.fixture(scope="module")
def places(scratch):
    with site.new_samba(scratch(), SHARES).running() as samba, closing(Admin(samba)) as admin:
        places = {share: Place(admin, share) for share in SHARES}
        exports = [site.export(samba, f"{share}/sub", f"/{share}") for share in SHARES]
        with closing(site.Gateway(scratch(), exports)) as gateway:
            for place in places.values():
                place.alice = gateway.client("alice")
            yield places


@pytest.mark.parametrize("share", SHARES)
def test_the_known_tricks(places, share):
    place = places[share]
    assert "~" in place.alias
    for name in (*NAMES, place.alias, place.alias.lower()):
        place.try_name(name.encode())
    for malformed in (b"..\xc0\xafout", b"s\xc0\x80", b"s\xed\xa0\x80"):
        place.try_name(malformed)


@settings(max_examples=60)
@given(st.sampled_from(list(SHARES)), st.lists(st.sampled_from(PIECES), min_size=1, max_size=4))
def test_any_mixture_of_them(places, share, pieces):
    places[share].try_name("".join(pieces).encode())


@pytest.mark.parametrize("share", SHARES)
def test_sambas_own_xattrs_are_out_of_reach(places, share):
    place = places[share]
    os.setxattr(place.mine, "user.DosStream.x:$DATA", SECRET)
    alice, mine, before = place.alice, f"{place.path}/mine", place.state()
    assert alice.call(mine, Step(Op.LISTXATTRS, xattrs.ListArgs(0, 4096))).names == []
    for name in map(str.encode, XATTRS):
        assert outcome(alice.call, mine, Step(Op.GETXATTR, files.Name(name))) is Status.NOXATTR
        outcome(alice.call, mine, Step(Op.SETXATTR, xattrs.SetArgs(0, name, b"value")))
        now = place.state()
        assert all(was[2].items() <= now[path][2].items() for path, was in before.items()), name
        outcome(alice.call, mine, Step(Op.REMOVEXATTR, files.Name(name)))
        assert place.state() == before, name
