"""A gateway's side of the admin service. An errand is a request from the service to a gateway.

`stream` receives each, and passes it to `files`, `clients` or `rule_directories`. They reach files
through `view`, with the checks that NFS uses.
"""
