"""SMB2 messages as bytes. No I/O.

`requests` has a function for each command on a file. `set_info`, `fsctl`, `eas`, `leases` and
`referrals` fill in particular ones, and `info` parses what queries return.
"""
