"""The bodies of SMB replies. Each input is one whole message, and only SmbError may escape."""

from collections.abc import Callable
from contextlib import suppress

from fuzz.target import Target, recorded
from gateway.smb.status import SmbError
from gateway.smb.wire import fsctl, info, referrals, requests
from gateway.smb.wire.eas import parse_eas
from gateway.smb.wire.header import HEADER, Command, Reply, encode_name
from gateway.store.encoding import xattrs


def _target(commands: set[Command], *parsers: Callable[[Reply], object]) -> Target:
    def run(data: bytes) -> bool:
        reply, accepted = Reply(int.from_bytes(data[8:12], "little"), 0, 0, memoryview(data)), False
        for parse in parsers:
            with suppress(SmbError):
                parse(reply)
                accepted = True
        return accepted

    def seeds() -> list[bytes]:
        return [one for one in recorded("files")[0] if HEADER.unpack_from(one)[4] in commands]

    return Target(run, seeds)


def _names(parse: Callable[[memoryview], list[str]]) -> Callable[[Reply], None]:
    def check(reply: Reply) -> None:
        data = requests.output(reply)
        names = [encode_name(name) for name in parse(data)]
        assert sum(map(len, names)) <= len(data)
        assert all(name in bytes(data) for name in names)

    return check


def _eas(reply: Reply) -> None:
    eas = parse_eas(reply)
    assert sum(len(name) + len(value) for name, value in eas.items()) <= len(reply.message)
    assert all(eas.values())
    for name in xattrs.decode(eas):  # Linux lists them with a NUL between one and the next.
        assert name
        assert b"\0" not in name


def _data_ranges(reply: Reply) -> None:
    assert all(start <= end for start, end in fsctl.parse_allocated_ranges(reply) or ())


def _file_information(reply: Reply) -> None:
    data = requests.output(reply)
    info.samba_version(data)
    info.can_clone(data)
    info.parse_space(data)
    info.parse_file_info(data)


LISTINGS = _target(
    {Command.QUERY_DIRECTORY, Command.CHANGE_NOTIFY},
    _names(lambda data: [listed.name for listed in info.parse_listing(data)]),
    _names(lambda data: [change.path for change in info.parse_changes(data)]),
)
FILES = _target(
    {Command.QUERY_INFO, Command.IOCTL, Command.CREATE, Command.READ},
    _file_information,
    _eas,
    _data_ranges,
    referrals.first_target,
    requests.opened_handle,
    requests.read_data,
    requests.bytes_written,
    fsctl.bytes_copied,
)
