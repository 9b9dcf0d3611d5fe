"""RPCSEC_GSS version 1 (RFC 2203), with Kerberos as its mechanism."""
