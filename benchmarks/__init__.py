"""The gateway beside its peers, on one Samba. `scripts/benchmark` runs it."""
