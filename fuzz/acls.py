"""Security descriptors with all that consumes one, and their two written forms."""

from contextlib import suppress

from fuzz.target import Target
from gateway.acl import check, chmod, inheritance, nfs4, nfs4_setting, notation, posix, rights, sid
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.mode import windows_mode
from gateway.acl.principal import Principal, sids_of
from gateway.acl.sddl import from_sddl, to_sddl
from gateway.acl.sid import Sid
from gateway.acl.token import TokenSids
from gateway.common.errors import FileError

_DOMAIN = Sid("S-1-5-21-1-2-3")
_USER, _GROUP = sid.member(sid.UNIX_USERS, 1), sid.member(sid.UNIX_GROUPS, 2)
_TOKEN = TokenSids({_USER, _GROUP, *sid.SIGNED_IN}, sid.BY_SIGN_IN)
_NAMES = {_USER: "LAB\\alice", _GROUP: "LAB\\all staff"}
_SIDS = {name: named for named, name in _NAMES.items()}
_SDDL = (
    f"O:{_USER}G:{_GROUP}D:PAI(D;;0x2;;;{_GROUP})(A;OICIID;FA;;;{_USER})(A;OICIIO;GA;;;CO)",
    f"O:{_USER}G:{_GROUP}D:(A;;FA;;;{_USER})(A;;FRFX;;;{_GROUP})(A;;0;;;WD)(A;CINP;0777;;;OW)",
    "O:BA G:DU D:NO_ACCESS_CONTROL",
    "O:S-1-0x000000000005-18D:",
)


def _descriptor(data: bytes) -> bool:
    try:
        descriptor = Descriptor.unpack(data)
    except ValueError:
        return False
    assert Descriptor.unpack(descriptor.pack()) == descriptor
    assert all(map(sid.is_sid, sids_of(descriptor)))
    _check_access(descriptor)
    for is_directory in (False, True):
        _pass_on(descriptor, is_directory)
        _show_and_set(descriptor, is_directory)
    to_sddl(descriptor)
    notation.to_lines(descriptor, _NAMES)
    return True


def _check_access(descriptor: Descriptor) -> None:
    granted = check.windows_rights(descriptor, _TOKEN)
    assert not granted & ~rights.ALL
    assert not check.posix_rights(descriptor, _TOKEN, {_USER}) & ~granted
    if descriptor.dacl is not None:
        assert not check.windows_rights(descriptor, TokenSids())
    if descriptor.owner and descriptor.owner not in _TOKEN:
        owners = TokenSids({descriptor.owner})
        shut = chmod.shut(descriptor, descriptor.owner, owners)
        assert not check.windows_rights(shut, _TOKEN) & ~granted
        if shut != descriptor and descriptor.dacl is not None:
            assert chmod.reopened(shut) == descriptor
            held = [check.windows_rights(one, owners) for one in (descriptor, shut)]
            assert held[0] == held[1]


def _pass_on(parent: Descriptor, is_directory: bool) -> None:
    child = inheritance.inherit(parent, _USER, _GROUP, is_directory)
    private = inheritance.made_private(child, _TOKEN, is_directory)
    assert inheritance.is_private(private)
    for made in (child, private, inheritance.without_inheritance(parent, child, 0o640)):
        assert len(Descriptor.unpack(made.pack()).dacl or ()) == len(made.dacl or ())
    posix.with_owners_pinned(parent, _TOKEN, is_directory).pack()


def _show_and_set(descriptor: Descriptor, is_directory: bool) -> None:
    principals = {s: p for s in sids_of(descriptor) if (p := Principal.of_unix_sid(s))}
    sids = {principal: named for named, principal in principals.items()}
    assert 0 <= windows_mode(descriptor, principals, is_directory) <= 0o777
    assert 0 <= posix.access_acl(descriptor).mode <= 0o777
    shown = nfs4.from_windows(descriptor, principals)
    again = nfs4_setting.to_windows(
        shown.entries, shown.flags, descriptor, principals, sids, is_directory
    )
    assert check.windows_rights(again, _TOKEN) == check.windows_rights(descriptor, _TOKEN)
    entries = nfs4.from_posix(descriptor, principals).entries
    if descriptor.owner and descriptor.group:
        with suppress(FileError):
            nfs4_setting.to_posix(entries, descriptor, sids, is_directory).pack()


def _examples() -> list[Descriptor]:
    return [from_sddl(text, _DOMAIN) for text in _SDDL]


def _descriptor_seeds() -> list[bytes]:
    # A conditional deny entry, an object entry and one of no known type.
    bodies = {0xA: sid.pack_sid(_USER) + b"artx", 0x5: bytes(4) + sid.pack_sid(_GROUP), 0x20: b""}
    unusual = tuple(
        Ace(kind, 3, 1, _USER, bytes([kind, 3, 8 + len(body), 0, 1, 0, 0, 0]) + body)
        for kind, body in bodies.items()
    )
    return [one.pack() for one in (*_examples(), Descriptor(_USER, _GROUP, unusual))]


def _sddl(data: bytes) -> bool:
    try:
        descriptor = from_sddl(data.decode(errors="replace"), _DOMAIN)
    except ValueError as error:
        explanation = str(error)
    else:
        assert from_sddl(to_sddl(descriptor), _DOMAIN) == descriptor
        descriptor.pack()
        return True
    assert explanation.startswith(("at character ", "an ACL of "))
    return False


def _notation(data: bytes) -> bool:
    lines = data.decode(errors="replace").split("\n")
    try:
        descriptor = notation.from_lines(lines, _SIDS)
    except ValueError:
        return False
    assert notation.accounts_in(lines) <= set(_SIDS)
    assert notation.from_lines(notation.to_lines(descriptor, _NAMES), _SIDS) == descriptor
    descriptor.pack()
    return True


DESCRIPTORS = Target(_descriptor, _descriptor_seeds)
SDDL = Target(_sddl, lambda: [text.encode() for text in _SDDL])
NOTATION = Target(
    _notation, lambda: ["\n".join(notation.to_lines(one, _NAMES)).encode() for one in _examples()]
)
