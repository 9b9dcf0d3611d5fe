"""A server's shares, and their own ACLs (MS-SRVS). Blocking: run it on a PipeWorker."""

from typing import Any

from impacket.dcerpc.v5 import srvs

from gateway.smb.dcerpc.pipes import Pipes

# The low byte is 0 for a disk. The top bit marks an administrative share, such as C$.
_NOT_A_PLAIN_DISK = 0x800000FF


def list_shares(pipes: Pipes) -> dict[str, bool]:
    """The browseable shares, and whether each is an ordinary share of files."""
    rpc = pipes.bound("srvsvc", srvs.MSRPC_UUID_SRVS)
    rows = srvs.hNetrShareEnum(rpc, 1)["InfoStruct"]["ShareInfo"]["Level1"]["Buffer"]
    return {
        row["shi1_netname"].rstrip("\0"): not row["shi1_type"] & _NOT_A_PLAIN_DISK for row in rows
    }


def describe(pipes: Pipes, share: str) -> tuple[bytes, bool]:
    """Return a share's descriptor, which may be empty, and whether the share is special."""
    rpc = pipes.bound("srvsvc", srvs.MSRPC_UUID_SRVS)
    row = srvs.hNetrShareGetInfo(rpc, share + "\0", 502)["InfoStruct"]["ShareInfo502"]
    return _descriptor(row), bool(row["shi502_type"] & srvs.STYPE_SPECIAL)


def listed_descriptor(pipes: Pipes, share: str) -> bytes:
    """Return a share's descriptor from NetrShareEnum, which leaves out unbrowseable shares."""
    rpc = pipes.bound("srvsvc", srvs.MSRPC_UUID_SRVS)
    for row in srvs.hNetrShareEnum(rpc, 502)["InfoStruct"]["ShareInfo"]["Level502"]["Buffer"]:
        if row["shi502_netname"].rstrip("\0").casefold() == share.casefold():
            return _descriptor(row)
    return b""


def _descriptor(row: Any) -> bytes:
    return b"".join(row["shi502_security_descriptor"])
