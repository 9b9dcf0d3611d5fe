"""A server's shares, and their own ACLs (MS-SRVS). Blocking: run it on a PipeWorker."""

from typing import Any

from impacket.dcerpc.v5 import srvs

from gateway.smb.pipes import Pipes

# The low byte is 0 for a disk. The top bit marks an administrative share, such as C$.
_NOT_A_PLAIN_DISK = 0x800000FF


def list_shares(pipes: Pipes) -> dict[str, bool]:
    """The browseable shares, and whether each is an ordinary share of files."""
    rpc = pipes.bound("srvsvc", srvs.MSRPC_UUID_SRVS)
    rows = srvs.hNetrShareEnum(rpc, 1)["InfoStruct"]["ShareInfo"]["Level1"]["Buffer"]
    return {
        row["shi1_netname"].rstrip("\0"): not row["shi1_type"] & _NOT_A_PLAIN_DISK for row in rows
    }


def share_descriptor(pipes: Pipes, share: str) -> bytes | None:
    """None if the server will not say."""
    rpc = pipes.bound("srvsvc", srvs.MSRPC_UUID_SRVS)
    # Samba leaves the ACL out of some single answers, and unbrowseable shares out of the list.
    if found := _descriptor(
        srvs.hNetrShareGetInfo(rpc, share + "\0", 502)["InfoStruct"]["ShareInfo502"]
    ):
        return found
    for row in srvs.hNetrShareEnum(rpc, 502)["InfoStruct"]["ShareInfo"]["Level502"]["Buffer"]:
        if row["shi502_netname"].rstrip("\0").casefold() == share.casefold():
            return _descriptor(row)
    return None


def _descriptor(row: Any) -> bytes | None:
    return b"".join(row["shi502_security_descriptor"]) or None
