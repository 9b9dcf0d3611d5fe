"""The cache of directory entries, which all users share.

`directories` holds each cached `directory`, and applies what `notify` hears from the server.
`own_removals` recognises the reports of the gateway's own changes. `leases` closes watches when an
SMB user wants to rename a directory above them.
"""
