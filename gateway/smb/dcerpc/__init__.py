"""Look-ups by DCE/RPC, with impacket's stubs.

`lsa`, `samr` and `srvsvc` block, and run on the worker thread of `pipes`.
"""
