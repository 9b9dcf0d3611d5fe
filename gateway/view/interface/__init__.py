"""The types through which `nfs` uses files.

A `node` is one file as one `caller` sees it. `changes` has new attributes and open files, and
`reports` what flows the other way, from `nfs` to administrators.
"""
