"""Finding files.

`resolver` turns a file's record into its path, and has a `search` for one that has moved. `reader`
gives a directory's entries from the cache, or else has `scanner` ask the server, with
`verified_queries` and `dfs`. `path_mutexes` keeps paths still during a change. `confirmations`
asks a user's own session about what was found.
"""
