"""`abegate status`."""

import sys
from datetime import timedelta

import click
import grpc

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.options import json_option
from gateway.cli.output import print_json, print_table, say
from gateway.cli.remote import calls_admin_service
from gateway.common.errors import SetupError

# The service itself waits for gateways and the database for half as long.
_PATIENCE_SECONDS = 10


@click.command()
@json_option
@calls_admin_service
def status(admin: AdminServiceStub, as_json: bool) -> None:
    """Show how the service and its gateways are doing. Exits 0 if all is well."""
    try:
        found = admin.GetStatus(pb.GetStatusRequest(), timeout=_PATIENCE_SECONDS)
    except grpc.RpcError as error:
        if error.code() is not grpc.StatusCode.DEADLINE_EXCEEDED:
            raise
        cause = f"the policy service has not answered in {_PATIENCE_SECONDS} seconds"
        raise SetupError(cause, "see its log") from None
    print_json(found) if as_json else _show(found)
    sys.exit(1 if found.problems else 0)


def _show(found: pb.GetStatusResponse) -> None:
    say(f"policy service  {found.version}, up {_span(found.uptime_seconds)}")
    say(
        f"database        {found.database or 'SQLite'}, {'down' if found.database_outage else 'up'}"
    )
    say()
    print_table(("export", "state"), ((e.path, _state_of(e, found)) for e in found.exports))
    if found.gateways:
        say()
        headers = ("gateway", "version", "up", "state", "clients", "opens", "locks")
        rows = [_row_of(gateway) for gateway in found.gateways]
        if found.database:
            print_table((*headers, "addresses"), rows)
        else:
            print_table(headers, (row[:-1] for row in rows))
    if found.cluster:
        say()
        print_table(
            ("in the cluster", "last heard", "addresses"),
            (
                (m.name, f"{m.silent_seconds:.1f} s ago", ", ".join(m.addresses))
                for m in found.cluster
            ),
        )
    say()
    for problem in found.problems:
        say(f"Problem: {problem}")
    if not found.problems:
        say("All is well.")


def _state_of(export: pb.ExportStatus, found: pb.GetStatusResponse) -> str:
    cut_off = [
        gateway.name
        for gateway in found.gateways
        if any(one.path == export.path and one.outage for one in gateway.exports)
    ]
    return "down" if export.outage else f"down on {', '.join(cut_off)}" if cut_off else "up"


def _row_of(one: pb.GatewayStatus) -> tuple[object, ...]:
    if one.failure:
        return one.name, "", "", "no answer", "", "", "", ""
    state = "draining" if one.draining else "in grace" if one.in_grace else "running"
    held = one.clients, one.opens, one.locks, ", ".join(one.addresses)
    return one.name, one.version, _span(one.uptime_seconds), state, *held


def _span(seconds: float) -> str:
    return str(timedelta(seconds=int(seconds)))
