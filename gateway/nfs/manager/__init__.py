"""Changes of NFS state that need I/O, on the SMB server or in the database.

`state_manager` grants and releases opens and locks. `revocation` closes their SMB handles and takes
them from expired clients. `client_reports` shows them to administrators.
"""
