"""The admin service, which runs beside the policy service, and its agent in each gateway.

Each line imports only from those below it:

    server    Running both services at one address
    service   The gRPC methods
    handlers  What those do, a file for each subject
    gateways  The connected gateways, to which it sends errands
    explain   Decisions put into words
    agent     The part in each gateway that runs those errands
    audit     The audit trail
"""
