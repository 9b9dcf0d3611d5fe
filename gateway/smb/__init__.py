"""A pipelined SMB 2.1 to 3.1.1 client (MS-SMB2), and account and share look-ups over it.

Each line imports only from those below it:

    dcerpc      LSA, SAMR and SRVSVC, over named pipes
    dfs, probe  Recognising DFS links, and finding which servers are up
    files       An open file, and whole operations as compounds
    transport   Connections, sessions and tree connects
    wire        A function for each request, and parsers for the replies
    status      NTSTATUS values and the client's errors
"""
