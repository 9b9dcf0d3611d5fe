"""A share's own ACL, which bounds every right on the share."""

from dataclasses import replace

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.acl.sid import ADMINISTRATORS
from gateway.config.addresses import ShareAddress
from gateway.smb.dcerpc import srvsvc
from gateway.smb.dcerpc.pipes import PipeWorker, WithheldError, is_denial, status_of
from gateway.smb.status import ProtocolError, StatusError

FOR_EVERYBODY = Descriptor(None, None, None)
_FOR_ADMINISTRATORS = Descriptor(None, None, (Ace(ALLOW, 0, rights.ALL, ADMINISTRATORS),))
_INVALID_LEVEL = 124
_SUPPORTED = "export a share of Samba or Windows"


async def read_share_acl(worker: PipeWorker, share: ShareAddress, is_samba: bool) -> Descriptor:
    """Return a share's ACL, by SRVSVC. Raises WithheldError if the server will not tell it."""

    def withheld(why: object, remedy: str) -> WithheldError:
        if is_samba:  # Its RPC worker can open the table of share ACLs only as root.
            remedy = "put the service account in `admin users` of [IPC$] as well as of the share"
        return WithheldError(f"cannot read the ACL of the share {share}: {why}", remedy)

    try:
        raw, is_special = await worker.run(lambda pipes: srvsvc.describe(pipes, share.name))
        if not raw:  # Samba leaves the ACL out of some single answers, and others may.
            raw = await worker.run(lambda pipes: srvsvc.listed_descriptor(pipes, share.name))
        if raw:
            return _with_specific_rights(Descriptor.unpack(raw))
    except (ProtocolError, StatusError, ValueError) as error:
        if is_denial(error):
            remedy = "add the service account to the server's Administrators"
            raise withheld("access is denied", remedy) from error
        if isinstance(error, StatusError):
            raise
        if status_of(error) == _INVALID_LEVEL:
            raise withheld("the server has no such call, as ksmbd has none", _SUPPORTED) from error
        raise withheld(error, _SUPPORTED) from error
    if is_samba:
        raise withheld("the server does not send it", _SUPPORTED)
    # MS-SRVS 3.1.4.7 lets a share have none. MS-SMB2 3.3.4.13 says who may connect then.
    return _FOR_ADMINISTRATORS if is_special else FOR_EVERYBODY


def _with_specific_rights(descriptor: Descriptor) -> Descriptor:
    if descriptor.dacl is None:
        return descriptor
    dacl = tuple(replace(ace, mask=rights.expand_generic(ace.mask)) for ace in descriptor.dacl)
    return replace(descriptor, dacl=dacl)
