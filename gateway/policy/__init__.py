"""The policy service, which decides what each user may see and do, and a gateway's client of it.

Each line imports only from those below it:

    server    The gRPC service, with each export's share settings and rules
    client    A gateway's connection to it, and its cache of answers
    accounts  From a uid or principal to the token that the SMB server would make
    messages  The values to and from protobuf
    engine    The decisions themselves, ABE included. No I/O
    model     Tokens, decisions and rules, as values
"""
