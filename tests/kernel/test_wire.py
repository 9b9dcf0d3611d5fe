"""Wireshark reads the protocol as we write it."""

import pytest

from gateway.harness.nfs_session import Step
from gateway.nfs.attributes import encode
from gateway.nfs.wire import basics, files
from gateway.nfs.wire.numbers import Attr, Op
from tests.lab import site
from tests.lab.capture import capturing

pytestmark = pytest.mark.slow

DRAFTS = basics.bits_of([Attr.UNCACHEABLE_FILE_DATA, Attr.UNCACHEABLE_DIRENT_METADATA])


def test_a_captured_session_has_no_malformed_packet(guest, samba, start_gateway, example, tmp_path):
    gateway = start_gateway(site.export(samba, "abe"))
    with capturing(tmp_path / "nfs.pcapng", gateway.port) as capture:
        guest.run(f"""
            {guest.mount_command(gateway.port, "/abe", "/mnt/wire")}
            D=/mnt/wire/{example.removeprefix("/abe/")}
            alice ls -l $D; alice cat $D/a; bob cat $D/a || :; alice nfs4_getfacl $D/a; df /mnt/wire
            umount /mnt/wire
        """)
        mask = basics.bitmap_of(encode.supported(2) & ~encode.WRITE_ONLY & ~DRAFTS)
        gateway.client("alice").call(f"{example}/a", Step(Op.GETATTR, files.AttributeMask(mask)))
    answered = set(map(int, capture.fields("rpc.msgtyp==1", "nfs.opcode")))
    assert answered >= {
        Op.EXCHANGE_ID,
        Op.CREATE_SESSION,
        Op.READDIR,
        Op.OPEN,
        Op.READ_PLUS,
        Op.ACCESS,
    }
    assert capture.fields("_ws.malformed || _ws.expert.severity==error", "frame.number") == []
