"""The files of one export, on the SMB server: cached, watched, and known by lasting filehandles.

It checks nobody's rights, and fills its cache as the service account. Each line imports only from
those below it:

    opening               Which store is made of what: an export's, a home folder's, a snapshot's
    store                 The object that `view` calls, and how its parts are put together
    mutations             Create, remove, rename, link, and changes of metadata
    open_files            SMB handles for data, with their I/O and byte-range locks
    readiness             Whether the share can be exported yet
    lookup                From a filehandle or a name to a file, through the cache
    cache                 Cached directories, kept fresh by CHANGE_NOTIFY
    entries, path_limits  The values that it hands out, and the limits on paths
    connections           An export's SMB connections
    actors                Whose session does a caller's work
    fencing               Ending the SMB sessions of a gateway that has gone
    filehandles           Their format, and the record of each file that has one
    change_attribute      Each file's change attribute and ctime
    encoding              Names, special files and xattrs that SMB lacks
    errors                From NTSTATUS to `Fault`
"""
