"""What alice does. Each prepares, yields, acts, and yields what she learnt."""

from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, files, names, opens, xattrs
from gateway.nfs.wire.numbers import Attr, Op
from tests.lab.nfs import outcome

ANYONE = basics.ANONYMOUS_STATEID


def _named(op, name):
    return Step(op, files.Name(name))


def _opening(alice, name, how):
    owner = basics.StateOwner(alice.session.client_id, b"o")
    return Step(Op.OPEN, opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, how, opens.ClaimNull(name)))


def _writing(stateid):
    return Step(Op.WRITE, data.WriteArgs(stateid, 0, data.UNSTABLE, b"written"))


def _at(path, *steps):
    """An operation that is one compound, at a path below her folder."""

    def operation(alice, scene, relay):
        handle = alice.handle(f"{scene.dir}/{path}")
        yield
        yield alice.call(handle, *(step(alice) if callable(step) else step for step in steps))

    return operation


def _setting(values):
    return _at("f", lambda c: Step(Op.SETATTR, files.SetAttrArgs(ANYONE, c.encode(values))))


def _making(what):
    return _at("", lambda c: Step(Op.CREATE, names.CreateArgs(what, b"new", c.encode({}))))


def _open_and_write(name, how):
    current = basics.StateId(1, bytes(12))
    closing = Step(Op.CLOSE, opens.CloseArgs(0, current))
    return _at("", lambda c: _opening(c, name, how(c)), _writing(current), closing)


def _between(saved, current, step):
    def operation(alice, scene, relay):
        one, other = (alice.handle(path.format(scene)) for path in (saved, current))
        yield
        yield alice.between(one, other, step)

    return operation


def _renaming(source, old, target, new):
    return _between(source, target, Step(Op.RENAME, names.RenameArgs(old, new)))


def read(alice, scene, relay):
    """A refusal must not leave something in the cache that lets a second try through."""
    alice.handle(scene.dir)
    yield
    yield [outcome(alice.contents, f"{scene.dir}/f") for _ in range(2)]


def read_link(alice, scene, relay):
    folder = alice.handle(scene.dir)
    yield
    yield alice.call(folder, _named(Op.LOOKUP, b"link"), Step(Op.READLINK))


def list_folder(alice, scene, relay):
    folder = alice.handle(scene.dir)
    yield
    entries = alice.page(folder, 0, 2**16, Attr.SIZE).entries
    yield [(entry.name, alice.decode(entry.attributes)[Attr.SIZE]) for entry in entries]


def copy(alice, scene, relay):
    source, target = alice.handle(f"{scene.dir}/f"), alice.handle(f"{scene.dir}/g")
    yield
    extent = data.CloneArgs(ANYONE, ANYONE, 0, 0, 0)
    outcome(alice.between, source, target, Step(Op.COPY, data.CopyArgs(extent, True, True, 0)))
    yield alice.read(target, ANYONE)


def widen(alice, scene, relay):
    """To deny writing takes a new handle, for which the old one has to make way."""
    handle = alice.handle(f"{scene.dir}/f")
    stateid = alice.open(handle, opens.SHARE_WRITE)
    yield
    outcome(alice.open, handle, opens.SHARE_BOTH, opens.SHARE_WRITE)
    yield from _use(alice, handle, basics.StateId(0, stateid.other))


def reopen(alice, scene, relay):
    handle = alice.handle(f"{scene.dir}/f")
    stateid = alice.open(handle, opens.SHARE_BOTH)
    alice.write(handle, stateid, b"hers")
    relay.cut("WRITE")
    yield
    yield from _use(alice, handle, stateid)


def _use(alice, handle, stateid):
    learnt = [outcome(alice.read, handle, stateid) for _ in range(2)]
    outcome(alice.call, handle, _writing(stateid))
    alice.close(handle, stateid)
    yield learnt


def remove_open(alice, scene, relay):
    folder, handle = alice.handle(scene.dir), alice.handle(f"{scene.dir}/f")
    stateid = alice.open(handle)
    yield
    outcome(alice.call, folder, _named(Op.REMOVE, b"f"))
    yield alice.close(handle, stateid)


_HERE, _THERE = "{0.dir}", "{0.other}"
_SET = {
    "size": {Attr.SIZE: 1},
    "mode": {Attr.MODE: 0o600},
    "owner": {Attr.OWNER: b"20001", Attr.OWNER_GROUP: b"21002"},
    "acl": {Attr.ACL: [basics.Ace(0, 0, 0x1F01FF, b"EVERYONE@")]},
    "times": {Attr.TIME_MODIFY_SET: basics.Time(10**9, 0)},
}
_ON_A_FILE = "swap replace remake tighten swap_above"
_ON_A_NAME = f"{_ON_A_FILE} swap_folder"
_IN_A_FOLDER = "take_name swap_folder swap_above replace_folder there_and_back"
_ONTO_A_NAME = "take_name swap_folder swap_above replace_folder"

# Each with the name that it works on, and the changes that bear on it.
OPERATIONS = {
    "read": (read, "f", "swap remake swap_folder swap_above there_and_back"),
    "write": (_open_and_write(b"f", lambda c: None), "f", _ON_A_FILE),
    "truncate": (
        _open_and_write(b"f", lambda c: opens.Unchecked(c.encode({Attr.SIZE: 0}))),
        "f",
        "swap remake tighten",
    ),
    **{f"set {name}": (_setting(values), "f", _ON_A_FILE) for name, values in _SET.items()},
    "stateless read": (_at("f", Step(Op.READ, data.ReadArgs(ANYONE, 0, 99))), "f", _ON_A_FILE),
    "stateless write": (_at("f", _writing(ANYONE)), "f", _ON_A_FILE),
    "get xattr": (_at("f", _named(Op.GETXATTR, b"x")), "f", _ON_A_FILE),
    "set xattr": (_at("f", Step(Op.SETXATTR, xattrs.SetArgs(0, b"x", b"new"))), "f", _ON_A_FILE),
    "copy": (copy, "f", "swap remake swap_target"),
    "widen": (widen, "f", "swap remake"),
    "reopen": (reopen, "f", "swap remake"),
    "readlink": (read_link, "link", "swap remake swap_folder there_and_back"),
    "readdir": (list_folder, "f", "swap_folder swap_above there_and_back close_folder"),
    "create": (
        _open_and_write(b"new", lambda c: opens.Guarded(c.encode({}))),
        "new",
        f"{_IN_A_FOLDER} remake",
    ),
    "mkdir": (_making(names.Directory()), "f", _IN_A_FOLDER),
    "symlink": (_making(names.Symlink(b"target")), "f", "take_name swap_above"),
    "remove": (_at("", _named(Op.REMOVE, b"f")), "f", _ON_A_NAME),
    "remove open": (remove_open, "f", "swap replace swap_above"),
    "rmdir": (_at("", _named(Op.REMOVE, b"sub")), "sub", _ON_A_NAME),
    "rename out": (_renaming(_HERE, b"f", _THERE, b"new"), "f", _ON_A_NAME),
    "rename in": (_renaming(_THERE, b"f", _HERE, b"new"), "f", _ONTO_A_NAME),
    "rename over": (
        _renaming(_HERE, b"f", _HERE, b"g"),
        "f",
        "swap_target replace_target swap_above",
    ),
    "link out": (_between(_HERE + "/f", _THERE, _named(Op.LINK, b"new")), "f", _ON_A_NAME),
    "link in": (_between(_THERE + "/f", _HERE, _named(Op.LINK, b"new")), "f", _ONTO_A_NAME),
}
