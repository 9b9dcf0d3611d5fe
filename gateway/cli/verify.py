"""`abegate verify`."""

import dataclasses
import sys
from pathlib import Path

import click

from gateway.api import admin_pb2
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli import output
from gateway.cli.options import gids_option, json_option, user_option
from gateway.cli.remote import calls_admin_service
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint, parse_share
from gateway.verify.report import Report


@click.command()
@click.argument("path")
@user_option
@gids_option
@click.option("--password-stdin", is_flag=True, help="Read the user's password from a pipe.")
@click.option(
    "--credentials",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Read it from a file, as for mount.cifs.",
)
@click.option("--server", metavar="HOST:PORT", help="The SMB server, in place of the export's.")
@json_option
@calls_admin_service
def verify(
    admin: AdminServiceStub,
    path: str,
    user: str,
    gids: admin_pb2.Gids | None,
    password_stdin: bool,
    credentials: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Sign in to the SMB server as a user, and report where NFS gives them something else."""
    from gateway.verify.nfs_side import NfsSide
    from gateway.verify.password import credentials_of
    from gateway.verify.signin import signed_in
    from gateway.verify.target import find_target
    from gateway.verify.walk import Walk

    if password_stdin and credentials:
        raise SetupError("--password-stdin and --credentials each give a password", "use one")
    nfs = NfsSide(admin, user, gids)
    exports = admin.ListExports(admin_pb2.ListExportsRequest()).exports
    target = find_target(path, exports, None if server is None else _server(server))
    path = target.top.shown
    nfs.require_folder(path)
    account = credentials_of(nfs.account(path), credentials, password_stdin)
    with signed_in(target.share, account, target.must_encrypt) as smb:
        report = Report(path, account.account, smb.library)
        try:
            with output.progress_bar() as progress:
                Walk(nfs, smb, report, progress).run(target.top)
        finally:  # A long walk that is cut short has still found something.
            _print(report, as_json)
    sys.exit(1 if report.differences else 0)


def _server(text: str) -> Endpoint:
    try:
        if not {"/", "\\"} & set(text):
            return parse_share(f"smb://{text}/share").server
    except ValueError:
        pass
    # The text is not repeated, as it may hold a password.
    raise SetupError("--server is no host and port", "write it like files.example.com:445")


def _print(report: Report, as_json: bool) -> None:
    report.differences.sort(key=lambda difference: difference.path)
    report.could_not_tell.sort(key=lambda doubt: doubt.path)
    if as_json:
        output.print_json(dataclasses.asdict(report))
        return
    for headers, rows in (
        (("path", "what", "NFS", "SMB", "NFS gives"), report.differences),
        (("could not tell", "what", "because"), report.could_not_tell),
    ):
        if rows:
            output.print_table(headers, map(dataclasses.astuple, rows))
            output.say()
    more = sum(difference.nfs_gives == "more" for difference in report.differences)
    output.say(
        f"{'Compared' if report.complete else 'Stopped after'} {_count(report.folders, 'folder')} "
        f"and {_count(report.files, 'file')} as {report.user}, through {report.library}: "
        + _count(len(report.differences), "difference")
        + (f", {more} where NFS gives more." if more else ".")
    )


def _count(number: int, thing: str) -> str:
    return f"{number or 'no'} {thing}{'s' * (number != 1)}"
