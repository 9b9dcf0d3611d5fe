"""What all gRPC services and clients here share.

`server` listens, `interceptor` checks roles and maps errors, and `channels` makes addresses and TLS
credentials.
"""
