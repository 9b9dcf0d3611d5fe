"""`abegate init`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.cli.options import config_option, json_option
from gateway.common.errors import SetupError

if TYPE_CHECKING:
    from gateway.config.credentials import Credentials

_PATH = click.Path(path_type=Path, readable=False)


@click.command()
@config_option
@click.option("--smb-conf", type=_PATH, metavar="FILE", help="Take the shares from Samba's file.")
@click.option("--server", metavar="HOST[:PORT]", help="Take them from this server's share list.")
@click.option("--share", "shares", multiple=True, metavar="NAME", help="Only this one. Repeatable.")
@click.option(
    "--acl",
    type=click.Choice(["windows", "posix"]),
    help="The kind of ACL on the shares of --server. Without it they are read-only.",
)
@click.option(
    "--clients",
    multiple=True,
    metavar="RULE",
    help="Who may mount, such as '10.0.0.0/24(rw)'. Repeatable.  [default: 127.0.0.1(ro)]",
)
@click.option("--user", metavar="NAME", help="The service account. Its password is asked for.")
@click.option("--credentials", type=_PATH, metavar="FILE", help="Use this credentials file.")
@click.option(
    "--state-dir",
    type=_PATH,
    default="/var/lib/abegate",
    show_default=True,
    metavar="FOLDER",
    help="Where the gateway keeps its state.",
)
@click.option(
    "--listen", default="[::]:2049", show_default=True, metavar="ADDRESS", help="For NFS clients."
)
@click.option("--force", is_flag=True, help="Replace files that exist.")
@json_option
def init(user: str | None, as_json: bool, **options: Any) -> None:
    """Write a configuration from smb.conf, or from a server's share list."""
    from gateway.cli.logs import start_logging
    from gateway.cli.output import print_json, say
    from gateway.setup.initializing import InitOptions, initialize

    if user and options["credentials"]:
        raise SetupError("the credentials file names the account", "leave out --user")
    start_logging()
    result = initialize(InitOptions(**options), lambda: _ask_credentials(user))
    exported = [draft for draft in result.drafts if draft.is_safe]
    left_out = [draft for draft in result.drafts if not draft.is_safe]
    if as_json:
        print_json(
            {
                "written": [str(path) for path in result.written],
                "exports": [draft.keys | {"warnings": draft.remarks} for draft in exported],
                "left_out": [{"share": one.share, "reasons": one.remarks} for one in left_out],
                "warnings": result.notes,
            }
        )
    else:
        for draft in (*exported, *left_out):
            say(f"exported  {draft.keys['path']}" if draft.is_safe else f"left out  {draft.share}")
            for remark in draft.remarks:
                say(f"          {remark}")
        for note in result.notes:
            say(f"warning   {note}")
        if result.written:
            say(f"Wrote {' and '.join(map(str, result.written))}. Next, run `abegate check`.")
    if not result.written:
        remedy = "put right what is listed" if left_out else "add a share of files to the server"
        raise SetupError("no share can be served safely, so nothing was written", remedy)


def _ask_credentials(user: str | None) -> "Credentials":
    from gateway.config.credentials import Credentials

    if sys.stdin.isatty():
        user = user or click.prompt("Service account", err=True)
        password = click.prompt("Password", hide_input=True, err=True)
    else:
        password = sys.stdin.readline().rstrip("\r\n") if user else ""
    domain, _, name = (user or "").strip().rpartition("\\")
    if not (name and password):
        raise SetupError(
            "the service account or its password is missing",
            "give --credentials FILE, or --user NAME and the password on standard input",
        )
    if not (domain + name).isprintable() or password.encode(errors="ignore").decode() != password:
        raise SetupError("the account or its password is not plain text", "write them in UTF-8")
    return Credentials(name, password, domain)
