"""`abegate explain`, `ls`, `who` and `id`."""

import stat

import click

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.options import gids_option, json_option, user_option
from gateway.cli.output import print_json, print_table, say
from gateway.cli.remote import calls_admin_service
from gateway.common.errors import SetupError

_TYPES = {
    "file": stat.S_IFREG,
    "directory": stat.S_IFDIR,
    "symlink": stat.S_IFLNK,
    "fifo": stat.S_IFIFO,
    "socket": stat.S_IFSOCK,
}
_DOS_ATTRIBUTES = ("hidden", "system", "offline")


@click.command()
@click.argument("path")
@user_option
@gids_option
@click.option("--client", default="", metavar="ADDRESS", help="Apply `clients` to this address.")
@json_option
@calls_admin_service
def explain(
    admin: AdminServiceStub, path: str, user: str, gids: pb.Gids | None, client: str, as_json: bool
) -> None:
    """Say what a user may do with an entry, and what decided it."""
    found = admin.Explain(pb.ExplainRequest(path=path, user=user, gids=gids, client=client))
    if as_json:
        return print_json(found)
    say(f"{found.path} as {found.user.account.name} ({_uid(found.user)})")
    four = (found.listed, found.read, found.write, found.delete)
    for heading, findings in (("entry", four), ("right", found.rights)):
        say()
        print_table((heading, "", "because"), ((f.name, f.granted, f.reason) for f in findings))
    return None


@click.command()
@click.argument("path")
@user_option
@gids_option
@click.option("-l", "--long", "is_long", is_flag=True, help="Show attributes and access too.")
@json_option
@calls_admin_service
def ls(
    admin: AdminServiceStub,
    path: str,
    user: str,
    gids: pb.Gids | None,
    is_long: bool,
    as_json: bool,
) -> None:
    """List a folder as NFS does for a user."""
    entries: list[pb.DirectoryEntry] = []
    for batch in admin.ListDirectory(pb.ListDirectoryRequest(path=path, user=user, gids=gids)):
        if batch.denied:
            raise SetupError(f"{user} may not list {path}", "`abegate explain` says why")
        entries += batch.entries
    entries.sort(key=lambda entry: entry.name)
    if as_json:
        print_json(entries)
    elif is_long:
        headers = ("mode", "uid", "gid", "size", "modified", "read", "write", "marked", "name")
        print_table(headers, map(_row, entries))
    else:
        for entry in entries:
            say(f"{entry.name}/" if entry.kind == "directory" else entry.name)


@click.command()
@click.argument("path")
@click.option("--all", "everybody", is_flag=True, help="Show those who may do nothing too.")
@json_option
@calls_admin_service
def who(admin: AdminServiceStub, path: str, everybody: bool, as_json: bool) -> None:
    """Show who can see, read, write and delete an entry."""
    batches = admin.ListAccess(pb.ListAccessRequest(path=path))
    users = [user for batch in batches for user in batch.users]
    shown = [
        u
        for u in users
        if everybody or u.listed or u.read or u.write or u.delete or u.refused_by_server
    ]
    if as_json:
        print_json(shown)
    elif shown:
        rows = (
            (
                u.account.name,
                u.uid if u.HasField("uid") else "",
                u.listed,
                u.read,
                u.write,
                u.delete,
            )
            for u in shown
        )
        print_table(("user", "uid", "see", "read", "write", "delete"), rows)
        for user in (user for user in shown if user.refused_by_server):
            refused = ", ".join(user.refused_by_server).replace("listed", "see")
            say(f"The SMB server, and not the policy, refuses {user.account.name}: {refused}")
    else:
        say(f"None of the server's {len(users)} users.")


@click.command("id")
@click.argument("user")
@click.option("--export", default="", metavar="PATH", help="Ask the server of this export.")
@gids_option
@json_option
@calls_admin_service
def identity(
    admin: AdminServiceStub, user: str, export: str, gids: pb.Gids | None, as_json: bool
) -> None:
    """Show a user's account and groups, as the gateway sees them."""
    found = admin.GetIdentity(pb.GetIdentityRequest(user=user, path=export, gids=gids))
    account = found.user.account
    uid = _uid(found.user)
    if as_json:
        print_json(found)
    elif not account.sid:
        who = uid if found.user.HasField("uid") else user
        say(f"{who} has no enabled account on the server of {found.export}, and is anonymous.")
    else:
        verb = "is" if found.user.HasField("uid") else "has"
        say(f"{account.name} {verb} {uid} and {account.sid} on the server of {found.export}")
        if found.user.claimed_gids:
            say(f"Gids taken as claimed: {', '.join(map(str, found.user.claimed_gids))}")
        say()
        print_table(("group", "SID"), ((group.name, group.sid) for group in found.user.groups))


def _uid(user: pb.User) -> str:
    return f"uid {user.uid}" if user.HasField("uid") else "no uid"


def _row(entry: pb.DirectoryEntry) -> tuple[object, ...]:
    mode = stat.filemode(_TYPES[entry.kind] | entry.mode)
    marked = ",".join(name for name in _DOS_ATTRIBUTES if getattr(entry.attributes, name))
    modified = entry.modified.ToDatetime().strftime("%Y-%m-%d %H:%MZ")
    return (
        mode,
        entry.uid,
        entry.gid,
        entry.size,
        modified,
        entry.read,
        entry.write,
        marked,
        entry.name,
    )
