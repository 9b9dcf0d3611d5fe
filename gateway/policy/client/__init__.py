"""A gateway's side of the policy service.

`connection` follows the service's heartbeat, and hands out each export's `cache` while it lasts.
"""
