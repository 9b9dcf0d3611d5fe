"""A private Samba, a gateway process, and NFS and SMB clients for them.

The demo, the tests and the benchmarks all run on these, and `serve` uses none of them.
"""
