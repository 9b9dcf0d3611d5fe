"""The state that several gateways share, on PostgreSQL. It needs the extra `postgres`.

`state` has files and rules, and `cluster` gateways, addresses and locks. Both use a `pool`, and
`listener` hears of other gateways' changes. Commands use a `single_connection`.
"""
