"""The commands, and the one place where the parts are put together.

`main` loads each command's module only when it is run. Those of `serve` go through `running`,
`assembly`, `exports` and `reloading`. Most others call the admin service through `remote`.
"""
