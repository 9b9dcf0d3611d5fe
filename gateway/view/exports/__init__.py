"""An export, and what is kept for it above the store.

`export` admits `peers`, and `access` gives one caller's rights on a file. `unix_attributes` maps
descriptors to modes, `client_cache` keeps users from seeing each other's cached listings, and
`in_doubt` remembers changes that the SMB server did not answer. `accounts` says who may have an
SMB session of their own. `on_demand` opens and closes home folders and snapshots.
"""
