"""Kerberos and NTLM: keytabs, tickets and security contexts."""
