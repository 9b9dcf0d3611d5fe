"""The operations on an export's files. Each checks the caller's rights and then calls the store.

`readdir`, `open`, `create`, `setattr` and `names` are named for what they serve, and `open_io` for
what follows an open. `owners`, `descriptors`, `modes` and `new_permissions` work out permissions,
and `privacy` keeps a private directory's tree private.
`stand_in` has the few steps that the service account takes for a user who has a session.
"""
