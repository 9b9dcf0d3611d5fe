"""Setting Kerberos up for the NFS port."""

from gateway.auth.keytab import principals_in
from gateway.common.errors import SetupError
from gateway.config.schema import Config
from gateway.rpc.call import Authenticator


def load_keytab(config: Config) -> Authenticator | None:
    """Return the RPCSEC_GSS acceptor. None if there is no keytab, and no export needs one."""
    if keytab := config.nfs.keytab:
        principals = principals_in(keytab)  # First, as it says so if the extra is missing.
        from gateway.rpc.gss.acceptor import Acceptor
        from gateway.rpc.gss.kerberos import AcceptorCredentials

        return Acceptor(AcceptorCredentials(keytab, principals))
    for export in config.export:
        for flavor in (flavor for rule in export.clients for flavor in rule.options.flavors):
            if flavor.is_kerberos:
                raise SetupError(
                    f"the export {export.path} has sec={flavor}, but there is no keytab",
                    "set `keytab` under [nfs], or use sec=sys",
                )
    return None
