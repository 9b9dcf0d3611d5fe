"""The work of the admin service's methods: `access`, `metadata`, `rules` and `status`.

`requests` parses what many of them take, and `rule_tracking` keeps rules on their directories.
"""
