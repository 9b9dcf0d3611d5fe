"""NFS state, as plain objects without I/O.

`client_table` holds the clients and sessions of `client`, and `state_table` their opens and locks.
`budgets` limits how many an address may have. `retries` counts a client's delayed requests.
"""
