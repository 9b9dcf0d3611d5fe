"""What must outlast a gateway, so that clients can reclaim their state (RFC 8881 8.4).

An `instance` is what clients take for one server. It has a `grace` period, which stores
`client_records`, and a `cluster_state`, which tells other gateways of its opens and locks.
"""
