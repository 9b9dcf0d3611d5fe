"""Clients, sessions and opens, as state machines without I/O."""
