"""The implementations of `Node`.

`file` is anything in an export, and `editor` changes it. `pseudo` is a directory on the way to an
export, and `by_user` the one that holds the private views. `homes` holds home folders, and
`snapshots` previous versions. `wrongsec` is an export reached with a flavor it does not take.
"""
