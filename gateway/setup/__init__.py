"""`abegate init` and `abegate check`, which need no running service.

`initializing` makes `drafts` of exports, `from_smb_conf` or `from_server`, for `rendering` and
`saving`. `checking` runs the modules whose names end in "checks", which report `findings`.
`hazards` lists the Samba settings that both look out for. `preparing` changes Samba, with
`samba_tools` and the `gateway_settings`.
"""
