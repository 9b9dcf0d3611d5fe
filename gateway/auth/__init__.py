"""Kerberos and NTLM: keytabs, tickets and security contexts.

`initiator` signs the service account in, with `tickets` that `kdc` fetches by a `keytab`. `pac`
reads whose an NFS client's ticket is.

Users are signed in without their passwords: by `delegation` in a domain, and by a `private_realm`
on a standalone Samba, which needs `samba_files`. A guest is `anonymous`. `context` is what all of
these have in common.
"""
