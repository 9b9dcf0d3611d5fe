"""Security descriptors and what follows from them: values and pure functions.

`sid`, `rights`, `descriptor` and `token` are the values, and `check` is the access check.
`inheritance` and `chmod` make new ACLs. `mode`, `posix`, `nfs4` and `nfs4_setting` map to and from
what NFS shows, and `sddl` and `notation` to and from text.
"""
