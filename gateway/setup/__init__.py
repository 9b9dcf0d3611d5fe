"""`abegate init` and `abegate check`, which need no running service.

`initializing` makes `drafts` of exports, `from_smb_conf` or `from_server`, for `rendering` and
`saving`. `checking` runs the modules whose names end in "checks", which report `findings`.
`hazards` lists the Samba settings that both look out for. `preparing` changes Samba, with
`samba_tools`, the `gateway_settings`, `admitting` and its `registry`. `translation` and `hosts`
turn a share's settings into an export's.
"""
