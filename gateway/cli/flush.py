"""`abegate flush`."""

import click

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.options import json_option
from gateway.cli.output import print_json, say
from gateway.cli.remote import calls_admin_service


@click.command()
@json_option
@calls_admin_service
def flush(admin: AdminServiceStub, as_json: bool) -> None:
    """Forget what is known of users and groups, so that a change to them counts at once."""
    done = admin.FlushIdentities(pb.FlushIdentitiesRequest())
    if as_json:
        return print_json(done)
    return say(f"Flushed the policy service and: {', '.join(done.gateways) or 'no gateway'}")
