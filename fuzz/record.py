"""Rewrites the SMB seeds from a private Samba's replies. As root: `python -m fuzz.record`."""

import asyncio
import json
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

from fuzz.target import RECORDED
from gateway.acl import rights
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.harness.samba import SERVICE_ACCOUNT, WINDOWS_ACLS, PrivateSamba
from gateway.smb import files
from gateway.smb.status import SmbError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.tree import Target, Tree, connect
from gateway.smb.wire import eas, fsctl
from gateway.smb.wire.header import Reply

_SHARES = {"share": WINDOWS_ACLS + "msdfs root = yes"}


async def _use(tree: Tree) -> None:
    directory, _ = await files.open_directory(tree, "")
    accepted = asyncio.Event()
    changes = asyncio.create_task(directory.change_notify(False, accepted.set))
    await accepted.wait()
    file, _ = await files.open_file(tree, "file", rights.READ | rights.WRITE)
    await file.call_checked(eas.set_eas(file.handle, {b"one": b"1", b"other": b"22"}))
    await file.call_checked(
        eas.query_eas(file.handle), fsctl.query_allocated_ranges(file.handle, 0, 99)
    )
    await file.read(0, 99)
    await changes
    await files.find(tree, "", "*")
    await files.space(tree, "")
    await tree.referral("share", "link")


async def _record(samba: PrivateSamba, share: str, is_used: bool = False) -> list[str]:
    heard: list[str] = []
    call = Connection.call

    async def noting(*arguments: Any) -> list[Reply]:
        replies = await call(*arguments)
        heard.extend(reply.message.hex() for reply in replies)
        return replies

    credentials = Credentials(SERVICE_ACCOUNT, samba.password)
    with mock.patch.object(Connection, "call", noting), suppress(SmbError):
        tree = await connect(Target(Endpoint("127.0.0.1", samba.port), share, credentials))
        if is_used:
            heard.clear()
            await _use(tree)
        tree.connection.close()
    return heard


def main() -> None:
    recorded = {}
    for dialect in ("SMB2_10", "SMB3_00", "SMB3_11"):
        with tempfile.TemporaryDirectory() as folder:
            users, settings = {SERVICE_ACCOUNT: 20000}, f"server max protocol = {dialect}\n"
            with PrivateSamba(Path(folder), "pw", users, {}, _SHARES, settings).running() as samba:
                (samba.root / "share/file").write_text("some text")
                (samba.root / "share/link").symlink_to("msdfs:elsewhere\\share")
                recorded[f"handshake {dialect}"] = asyncio.run(_record(samba, "share"))
                if dialect == "SMB3_11":
                    recorded["handshake refused"] = asyncio.run(_record(samba, "missing"))
                    recorded["files"] = asyncio.run(_record(samba, "share", is_used=True))
    RECORDED.write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    main()
