"""`abegate clients` and `abegate audit`."""

import contextlib
import json

import click

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.options import json_option
from gateway.cli.output import print_json, print_table, say
from gateway.cli.remote import calls_admin_service

_SENTENCES = {
    "denied": "{operation} {path} to {user} ({claim}) on {client}",
    "changed": "{action} {path} by {by}: {before} -> {after}",
    "root": "on {client}: {action} {path}{details}",
    "root failed": "on {client}: {action} {path}{details}: {failure}",
    "refused": "{method} to {by}",
    "lost": "{count} denials on {gateway}, which came too fast",
}


@click.command()
@click.option("--evict", metavar="ID", help="Take this client's sessions, opens and locks away.")
@json_option
@calls_admin_service
def clients(admin: AdminServiceStub, evict: str | None, as_json: bool) -> None:
    """Show the NFS clients and what they hold, or evict one."""
    if evict is not None:
        gone = admin.EvictClient(pb.EvictClientRequest(id=evict)).client
        held = f"{len(gone.opens)} opens and {len(gone.locks)} locks"
        return print_json(gone) if as_json else say(f"Evicted {gone.address}, which had {held}")
    found = list(admin.ListClients(pb.ListClientsRequest()).clients)
    if as_json:
        return print_json(found)
    if not found:
        return say("There are no clients.")
    headers = ("client", "address", "name", "gateway", "idle", "asked for 88", "shared by users")
    rows = (
        (
            c.id,
            c.address,
            c.name,
            c.gateway,
            f"{c.idle_seconds:.0f} s",
            c.asked_for_88,
            c.several_users,
        )
        for c in found
    )
    print_table(headers, rows)
    if held_rows := [(client.id, *row) for client in found for row in _held_rows(client)]:
        say()
        print_table(("client", "has", "path", "how"), held_rows)
    return None


@click.command()
@click.option("-f", "--follow", is_flag=True, help="Go on with each new event, until Ctrl-C.")
@click.option(
    "-n", "--last", type=click.IntRange(0, 2**32 - 1), default=50, show_default=True,
    metavar="COUNT", help="How many of the latest events to show.",
)  # fmt: skip
@json_option
@calls_admin_service
def audit(admin: AdminServiceStub, follow: bool, last: int, as_json: bool) -> None:
    """Show denials, and the changes of administrators and of root."""
    with contextlib.suppress(KeyboardInterrupt):
        for batch in admin.ReadAudit(pb.ReadAuditRequest(last=last, follow=follow)):
            for line in batch.lines:
                say(line if as_json else _in_words(line))


def _held_rows(client: pb.Client) -> list[tuple[str, str, str]]:
    def users(of: pb.Mount | pb.OpenFile) -> str:
        uids = [f"uid {', '.join(map(str, of.uids))}"] if of.uids else []
        return ", ".join([*uids, *of.principals]) or "no user yet"

    rows = [
        (
            "mounted",
            mount.export,
            f"{'by-user' if mount.private else 'shared'}, {users(mount)}",
        )
        for mount in client.mounts
    ]
    for held in client.opens:
        denies = f", denies {held.deny}" if held.deny else ""
        rows.append(("open", held.path, f"{held.access}{denies}, {users(held)}"))
    for lock in client.locks:
        last = lock.offset + lock.length - 1 if lock.length else "end"
        kind = "exclusive" if lock.exclusive else "shared"
        rows.append(("locked", lock.path, f"{kind}, bytes {lock.offset} to {last}"))
    return rows


def _in_words(line: str) -> str:
    try:
        event = json.loads(line)
        values = {k: v if isinstance(v, str) else json.dumps(v) for k, v in event.items()}
        details = event.get("details")
        if isinstance(details, dict):
            values["details"] = "".join(f" {key}={value}" for key, value in details.items())
        values["user"] = event.get("user") or "?"
        values["claim"] = event.get("principal") or f"uid {values.get('uid')}"
        return (
            f"{event['time'][:19]}Z {event['event']} {_SENTENCES[event['event']].format(**values)}"
        )
    except (ValueError, KeyError):  # Cut short by a crash, or from a newer release.
        return line
