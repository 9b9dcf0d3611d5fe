"""`abegate verify`: comparing what the gateway gives a user with what the SMB server gives them.

`walk` goes through the `target` on the `nfs_side` and the `smb_side`, and fills a `report`. The
latter uses a `session` of pysmb or impacket, which `signin` picks.
"""
