"""The state that several gateways share, on PostgreSQL. It needs the extra `postgres`."""
