"""The operations, a file for each subject. `table` lists them all.

Each is a function named `op_` and its name in the RFC, such as `op_open_downgrade`. It gets its
arguments decoded by `compound`, and leaves the check of rights to `view`. `stateids`,
`state_protection`, `wrongsec`, `delays` and `denials` serve several operations.
"""
