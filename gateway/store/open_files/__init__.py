"""Files that NFS clients have open.

`table` opens and closes each `open_file`, which has a handle for each actor. `io` reads and writes
through those, with `sizes` for growing a file and `locks` and `shared_locks` for byte-range locks.
`flushing` makes writes stable, and `write_time` keeps the mtime.
"""
