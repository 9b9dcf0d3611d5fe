"""The operations on an export's files. Each checks the caller's rights and then calls the store.

`readdir`, `open`, `create`, `setattr` and `names` are named for what they serve, and `open_io` for
what follows an open. `owners`, `descriptors` and `new_permissions` work out descriptors.
`stand_in` has the few steps that the service account takes for a user who has a session.
"""
