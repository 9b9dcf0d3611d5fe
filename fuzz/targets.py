"""Every target, by the name that `scripts/fuzz` takes."""

from typing import Final

from fuzz import acls, rpc, smb_connection, smb_replies, store

TARGETS: Final = {
    "rpc-records": rpc.RECORDS,
    "nfs-arguments": rpc.ARGUMENTS,
    "nfs-attributes": rpc.ATTRIBUTES,
    "smb-framing": smb_connection.FRAMING,
    "smb-transform": smb_connection.TRANSFORM,
    "smb-handshake": smb_connection.HANDSHAKE,
    "smb-listings": smb_replies.LISTINGS,
    "smb-files": smb_replies.FILES,
    "descriptors": acls.DESCRIPTORS,
    "sddl": acls.SDDL,
    "notation": acls.NOTATION,
    "filehandles": store.FILEHANDLES,
    "special-files": store.SPECIAL_FILES,
    "names": store.NAMES,
}
