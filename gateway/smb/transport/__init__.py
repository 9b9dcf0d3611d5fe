"""From a TCP connection to a share.

A `connection` goes through `negotiation` and `session_setup`, which give it the keys for
`protection`. A `session` renews itself, and a `tree` is a share in it. A `connector` makes all that
again after a loss, and `diagnosis` says why it could not. `user_sessions` is the pool of sessions
that the users have themselves.
"""
