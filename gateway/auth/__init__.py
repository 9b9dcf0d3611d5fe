"""Kerberos and NTLM: keytabs, tickets and security contexts.

`initiator` signs the service account in, with `tickets` that `kdc` fetches by a `keytab`. `pac`
reads whose an NFS client's ticket is.
"""
