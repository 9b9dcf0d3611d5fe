"""XDR (RFC 4506) and ONC RPC over TCP (RFC 5531). It knows nothing of files.

`server` listens, `connection` cuts the stream into records, and `dispatch` authenticates each call
and runs its procedure. `gss` adds Kerberos. `budgets` divides connections, memory and time among
clients, within `limits`.
"""
