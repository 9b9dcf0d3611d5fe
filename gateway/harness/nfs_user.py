"""One user's files, through NFS."""

from collections.abc import Mapping
from typing import Any

from gateway.harness.nfs_session import NfsSession, Page, Step, User
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, data, files, opens
from gateway.nfs.wire.numbers import Attr, FileType, Op, Status
from gateway.rpc import xdr


class NfsUser:
    """File operations as one user. `listing` and `contents` give None where they are refused."""

    attribute_types: Mapping[int, Any] = {
        Attr.TYPE: xdr.U32,
        Attr.UNCACHEABLE_DIRENT_METADATA: bool,
    }

    def __init__(self, session: NfsSession, user: User) -> None:
        self.session = session
        self.user = user

    def call(self, where: str | bytes, *steps: Step) -> Any:
        """Go to a path or a filehandle, take the steps, and return the last one's result."""
        if isinstance(where, bytes):
            way = [Step(Op.PUTFH, files.Handle(where))]
        else:
            names = [name.encode() for name in where.split("/") if name]
            way = [Step(Op.PUTROOTFH), *(Step(Op.LOOKUP, files.Name(name)) for name in names)]
        return self.session.call(self.user, *way, *steps)[-1]

    def handle(self, where: str | bytes) -> bytes:
        return bytes(self.call(where, Step(Op.GETFH)).handle)

    def attributes(self, where: str | bytes, *wanted: int) -> dict[int, Any]:
        mask = files.AttributeMask(basics.bitmap_of(basics.bits_of(wanted)))
        return self.decode(self.call(where, Step(Op.GETATTR, mask)))

    def decode(self, attributes: basics.Fattr) -> dict[int, Any]:
        reader = xdr.Reader(attributes.values)
        numbers = basics.numbers_in(basics.bits_in(attributes.mask))
        return {n: xdr.codec(self.attribute_types[n]).read(reader) for n in numbers}

    def page(self, where: str | bytes, cookie: int, size: int, *wanted: int) -> Page:
        mask = basics.bitmap_of(basics.bits_of(wanted))
        arguments = files.ReadDirArgs(cookie, bytes(8), size, size, mask)
        page: Page = self.call(where, Step(Op.READDIR, arguments))
        return page

    def listing(self, where: str | bytes) -> list[str] | None:
        """Sorted names, with a slash after each directory's."""
        names = []
        cookie = 0
        try:
            while True:
                page = self.page(where, cookie, 65536, Attr.TYPE)
                for entry in page.entries:
                    is_directory = self.decode(entry.attributes)[Attr.TYPE] == FileType.DIR
                    names.append(entry.name.decode() + ("/" if is_directory else ""))
                    cookie = entry.cookie
                if page.at_end:
                    return sorted(names)
        except NfsError as error:
            if error.status is not Status.ACCESS:
                raise
            return None

    def open(
        self, where: str | bytes, access: int = opens.SHARE_READ, deny: int = 0
    ) -> basics.StateId:
        owner = basics.StateOwner(self.session.client_id, b"%d" % self.user.uid)
        arguments = opens.OpenArgs(0, access, deny, owner, None, opens.ClaimFh())
        result: opens.OpenResult = self.call(where, Step(Op.OPEN, arguments))
        return result.stateid

    def read(self, where: str | bytes, stateid: basics.StateId) -> bytes:
        found = b""
        while True:
            result = self.call(where, Step(Op.READ, data.ReadArgs(stateid, len(found), 2**20)))
            found += bytes(result.data)
            if result.eof:
                return found

    def close(self, where: str | bytes, stateid: basics.StateId) -> None:
        self.call(where, Step(Op.CLOSE, opens.CloseArgs(0, stateid)))

    def contents(self, where: str | bytes) -> bytes | None:
        try:
            stateid = self.open(where)
        except NfsError as error:
            if error.status is not Status.ACCESS:
                raise
            return None
        try:
            return self.read(where, stateid)
        finally:
            self.close(where, stateid)
