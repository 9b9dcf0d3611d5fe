"""Comparing what the gateway gives a user with what the SMB server itself gives them."""
