"""Identities and decisions: the policy service and its client."""
