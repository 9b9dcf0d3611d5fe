"""File attributes (RFC 8881 5).

`encode` has a table of those that can be read, and `decode` of those that can be set.
"""
