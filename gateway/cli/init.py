"""`abegate init`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.cli.options import config_option, json_option
from gateway.common.errors import SetupError

if TYPE_CHECKING:
    from gateway.config.credentials import Credentials
    from gateway.setup.drafts import Draft
    from gateway.setup.initializing import InitOptions, Result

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
@click.option(
    "--guests",
    is_flag=True,
    help="On shares with `guest ok`, let a uid without an account have what a guest has.",
)
@click.option("--force", is_flag=True, help="Replace files that exist.")
@click.option(
    "--prepare-samba",
    is_flag=True,
    help="Also set Samba up, so that the gateway can act as each user. SMB users notice nothing.",
)
@click.option("--unprepare-samba", is_flag=True, help="Only undo what --prepare-samba did.")
@click.option("--dry-run", is_flag=True, help="Say what would be done, and change nothing.")
@click.option("--verbose", is_flag=True, help="Also name each step that was taken.")
@json_option
def init(as_json: bool, verbose: bool, **options: Any) -> None:
    """Write a configuration from smb.conf, or from a server's share list."""
    from gateway.cli.logs import start_logging
    from gateway.cli.output import print_json, say
    from gateway.setup.initializing import InitOptions, initialize

    start_logging()
    wishes = InitOptions(**options)
    result = initialize(wishes, _ask_credentials)
    exported = [draft for draft in result.drafts if draft.is_safe]
    left_out = [draft for draft in result.drafts if not draft.is_safe]
    if as_json:
        print_json(
            {
                "written": [str(path) for path in result.written],
                "exports": [draft.keys | {"warnings": draft.remarks} for draft in exported],
                "left_out": [{"share": one.share, "reasons": one.remarks} for one in left_out],
                "warnings": result.notes,
                "steps": [step.description for step in result.steps],
                "domain_commands": list(result.commands),
                "dry_run": wishes.dry_run,
            }
        )
    else:
        for draft in (*exported, *left_out):
            say(_line_of(draft))
            for remark in draft.remarks if draft.is_safe else draft.remarks[1:]:
                say(f"          {remark}")
        for note in result.notes:
            say(f"warning   {note}")
        _say_what_was_done(wishes, result, verbose)
    if not (exported or wishes.unprepare_samba):
        remedy = "put right what is listed" if left_out else "add a share of files to the server"
        raise SetupError("no share can be served safely, so nothing was written", remedy)


def _line_of(draft: "Draft") -> str:
    if not draft.is_safe:
        return f"left out  {draft.share}: {draft.remarks[0]}"
    keys = draft.keys
    traits = {
        "read-only": keys.get("read_only") and not keys.get("write_list"),
        f"as {keys.get('force_user')}": keys.get("force_user"),
        "as the guest account": keys.get("guest_only"),
        f"in group {keys.get('force_group')}": keys.get("force_group"),
        "for guests too": keys.get("guests"),
        "for some hosts": keys.get("hosts_allow") or keys.get("hosts_deny"),
    }
    path = keys["path"] + ("/NAME" if keys.get("per_user") else "")
    said = ", ".join(trait for trait, holds in traits.items() if holds)
    return f"exported  {path}" + (f" ({said})" if said else "")


def _say_what_was_done(options: "InitOptions", result: "Result", verbose: bool) -> None:
    from gateway.cli.output import say

    for step in result.steps if verbose or options.dry_run else ():
        say(f"{'to do' if options.dry_run else 'done':10}{step.description}")
    if result.commands:
        say("The domain's administrator must run these on a controller:")
    for command in result.commands:
        say(f"    {command}")
    if options.dry_run:
        say("Nothing was changed.")
    elif options.unprepare_samba:
        say("Samba has none of the gateway's settings now.")
    elif result.written:
        written = " and ".join(map(str, result.written))
        prepared = ", and prepared Samba" if options.prepare_samba else ""
        say(f"Wrote {written}{prepared}. Next, run `abegate check`.")
    elif any(draft.is_safe for draft in result.drafts):
        say("Samba is prepared. Next, run `abegate check`.")


def _ask_credentials(user: str | None, is_password_optional: bool) -> "Credentials":
    from gateway.config.credentials import Credentials

    if not sys.stdin.isatty():
        password = sys.stdin.readline().rstrip("\r\n") if user else ""
    elif is_password_optional:
        question = f"Password of {user}, or nothing to have it chosen"
        password = click.prompt(question, "", hide_input=True, show_default=False, err=True)
    else:
        user = user or click.prompt("Service account", err=True)
        password = click.prompt("Password", hide_input=True, err=True)
    domain, _, name = (user or "").strip().rpartition("\\")
    if not (name and (password or is_password_optional)):
        raise SetupError(
            "the service account or its password is missing",
            "give --credentials FILE, or --user NAME and the password on standard input",
        )
    if not (domain + name).isprintable() or password.encode(errors="ignore").decode() != password:
        raise SetupError("the account or its password is not plain text", "write them in UTF-8")
    return Credentials(name, password, domain)
