"""Asking an Active Directory domain about its accounts.

`directory` has the questions, `controllers` finds a server for them, and `connection` signs in.
"""
