"""One user's view of the store. Every access check is made here, with decisions from `policy`.

Each line imports only from those below it:

    namespace       All exports under one root, and where a filehandle leads
    administration  The same files as the admin service reaches them
    nodes           The kinds of `Node`: a file, a pseudo directory, /by-user, a wrong flavor
    operations      For each operation, the check of rights and then the call to the store
    exports         An export, who may mount it, and the rights of one caller there
    interface       All that `nfs` may import, besides `namespace`
"""
