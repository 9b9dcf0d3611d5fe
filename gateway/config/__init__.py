"""The configuration and credentials files.

`schema` has the keys, and `loading` reads a file against it. `reloading` says what a running
service takes from it. The other modules parse one kind of value or file each.
"""
