"""The NFSv4.1 and 4.2 front end (RFC 8881, RFC 7862). It reaches files only through `view`.

Each line imports only from those below it:

    server, keytab        Listening, and Kerberos for the port
    compound              The COMPOUND loop
    operations            One `op_` function for each operation
    context               What the operations of one COMPOUND share
    failover              Service addresses that move between gateways
    manager               Changes of state that need I/O
    state                 Clients, sessions, opens and locks, without I/O
    recovery              The grace period, and the records that outlast a gateway
    attributes            fattr4, encoded and decoded
    errors, wire, limits  Statuses, XDR types and maxima
"""
