"""RPCSEC_GSS version 1 (RFC 2203), with Kerberos as its mechanism.

`acceptor` is the protocol, over the contexts in `table` and their sequence `window`. `kerberos` is
the only module that calls the GSS-API library.
"""
