"""What must outlast the process: file records, rules, client records and the filehandle key.

`records` is the interface, and `opening` picks `sqlite` or `postgres` behind it. `file`,
`migrations` and `repair` look after the SQLite file. `snapshot` and `transfer` back the state up
and move it. `state_dir` and `backend_marker` guard against using the wrong state.
"""
