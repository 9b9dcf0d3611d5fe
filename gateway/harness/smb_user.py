"""One user's files, straight from the SMB server through pysmb, which shares no code with us."""

import io
from typing import Any

from smb.smb_structs import OperationFailure
from smb.SMBConnection import SMBConnection

from gateway.smb.status import NtStatus

_EVERY_KIND_OF_ENTRY = 0x1_FFFF


class SmbUser:
    """File operations as one user. Paths begin with the share.

    `listing` and `contents` give None where the user is refused.
    """

    def __init__(
        self, port: int, name: str, password: str, host: str = "127.0.0.1", domain: str = ""
    ) -> None:
        self.connection = SMBConnection(name, password, "demo", "LAB", domain, is_direct_tcp=True)
        if not self.connection.connect(host, port):
            raise ConnectionError(f"Samba did not let {name} sign in")

    def close(self) -> None:
        self.connection.close()

    def listing(self, path: str) -> list[str] | None:
        """Sorted names, with a slash after each directory's."""
        try:
            entries = self.connection.listPath(*split_share(path), search=_EVERY_KIND_OF_ENTRY)
        except OperationFailure as failure:
            _require_refusal(failure)
            return None
        return sorted(
            entry.filename + ("/" if entry.isDirectory else "")
            for entry in entries
            if entry.filename not in (".", "..")
        )

    def contents(self, path: str) -> bytes | None:
        data = io.BytesIO()
        try:
            self.connection.retrieveFile(*split_share(path), data)
        except OperationFailure as failure:
            _require_refusal(failure)
            return None
        return data.getvalue()


def split_share(path: str) -> tuple[str, str]:
    share, _, rest = path.strip("/").partition("/")
    return share, "/" + rest


def _require_refusal(failure: Any) -> None:
    if all(message.status != NtStatus.ACCESS_DENIED for message in failure.smb_messages):
        raise failure
