"""`abegate attr` and `abegate acl`."""

from pathlib import Path

import click

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.options import json_option
from gateway.cli.output import print_json, print_table, say
from gateway.cli.remote import calls_admin_service
from gateway.config.text import read_text

_NUMBERED = {"87": "uncacheable_file_data", "88": "uncacheable_dirent_metadata"}
_TRUTHS = dict.fromkeys(("on", "true", "yes", "1"), True)
_TRUTHS |= dict.fromkeys(("off", "false", "no", "0"), False)


@click.group()
def attr() -> None:
    """DOS attributes, and attributes 87 and 88."""


@attr.command("get")
@click.argument("path")
@json_option
@calls_admin_service
def get_attributes(admin: AdminServiceStub, path: str, as_json: bool) -> None:
    """Show an entry's attributes."""
    _show_attributes(admin.GetAttributes(pb.GetAttributesRequest(path=path)).attributes, as_json)


@attr.command("set")
@click.argument("path")
@click.argument("settings", nargs=-1, required=True, metavar="NAME=on|off...")
@json_option
@calls_admin_service
def set_attributes(
    admin: AdminServiceStub, path: str, settings: tuple[str, ...], as_json: bool
) -> None:
    """Set or clear hidden, system, archive, 87 or 88."""
    values = {}
    for setting in settings:
        name, _, value = setting.lower().partition("=")
        name = _NUMBERED.get(name, name.replace("-", "_"))
        if name not in pb.Attributes.DESCRIPTOR.fields_by_name or value not in _TRUTHS:
            raise click.UsageError(
                f"{setting!r} is no setting; write hidden, system, archive, 87 or 88, "
                "and then =on or =off"
            )
        values[name] = _TRUTHS[value]
    request = pb.SetAttributesRequest(path=path, attributes=pb.Attributes(**values))
    _show_attributes(admin.SetAttributes(request).attributes, as_json)


@click.group()
def acl() -> None:
    """Owners, groups and ACLs, as the SMB server has them."""


@acl.command("get")
@click.argument("path")
@click.option("--sddl", "as_sddl", is_flag=True, help="Print SDDL.")
@json_option
@calls_admin_service
def get_acl(admin: AdminServiceStub, path: str, as_sddl: bool, as_json: bool) -> None:
    """Show an entry's ACL."""
    _show_acl(admin.GetAcl(pb.GetAclRequest(path=path)).acl, as_sddl, as_json)


@acl.command("set")
@click.argument("path")
@click.argument("lines", nargs=-1, metavar="[LINE]...")
@click.option(
    "--file", type=click.Path(path_type=Path, readable=False),
    help="Take the lines from a file, or from - for standard input.",
)  # fmt: skip
@click.option("--sddl", default="", metavar="TEXT", help="Give the descriptor as SDDL.")
@click.option("--add", multiple=True, metavar="LINE", help="Add an entry, and keep the others.")
@click.option("--remove", multiple=True, metavar="ACCOUNT", help="Remove an account's entries.")
@json_option
@calls_admin_service
def set_acl(
    admin: AdminServiceStub,
    path: str,
    lines: tuple[str, ...],
    file: Path | None,
    sddl: str,
    add: tuple[str, ...],
    remove: tuple[str, ...],
    as_json: bool,
) -> None:
    """Change an entry's ACL. Lines are as `acl get` prints them, such as allow:alice:modify."""
    if file:
        source = Path("/dev/stdin") if str(file) == "-" else file
        lines += (*read_text(source, "the ACL file", "name another").split("\n"),)
    request = pb.SetAclRequest(path=path, sddl=sddl, lines=lines, add=add, remove=remove)
    _show_acl(admin.SetAcl(request).acl, bool(sddl), as_json)


def _show_attributes(attributes: pb.Attributes, as_json: bool) -> None:
    if as_json:
        return print_json(attributes)
    numbers = {name: f" ({number})" for number, name in _NUMBERED.items()}
    rows = ((f.name + numbers.get(f.name, ""), value) for f, value in attributes.ListFields())
    return print_table(("attribute", "set"), rows)


def _show_acl(found: pb.Acl, as_sddl: bool, as_json: bool) -> None:
    if as_json:
        print_json(found)
    else:
        for line in [found.sddl] if as_sddl else found.lines:
            say(line)
