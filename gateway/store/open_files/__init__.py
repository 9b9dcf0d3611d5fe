"""Files that NFS clients have open. Each has one SMB handle, whoever opened it.

`table` opens, reopens, flushes and closes each `open_file`. `io` reads and writes through it, with
the help of `sizes` and `write_time`. `locks` takes its byte-range locks to the SMB server.
"""
