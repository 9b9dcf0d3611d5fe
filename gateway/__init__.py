"""abegate: SMB shares over NFSv4.2, with each user's own view of them.

A call passes through `rpc`, `nfs`, `view`, `store` and `smb`, and `view` asks `policy` what the
user may do. docs/architecture.md is the guide. Only the names that docs/api.md lists are public.
"""
