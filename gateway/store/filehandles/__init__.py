"""Persistent filehandles (RFC 8881 4.2.2) for files that SMB knows only by path.

A filehandle, in the `format` given here, names a record in the `table`. `matching` decides whether
a file that the server shows is still the one of its record.
"""
