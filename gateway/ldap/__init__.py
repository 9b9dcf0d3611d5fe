"""Asking a domain controller."""
