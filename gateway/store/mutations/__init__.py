"""Changes to names and metadata.

`names` and `metadata` make them, each through one of the `verified_handles`. `create` has the steps
of a create, and `silly_rename` deals with files that are removed while open.
"""
