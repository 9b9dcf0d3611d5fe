"""What the gateway needs of its own machine.

Nothing is created: a state_dir made by root would shut out the user that the gateway runs as.
"""

import asyncio
import contextlib
import errno
import fcntl
import os
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from gateway.auth.keytab import principal_of, principals_in
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.clients import ClientRule, Form
from gateway.config.credentials import Credentials, exposure_of, load_credentials
from gateway.config.schema import Config, ExportConfig
from gateway.database.file import cannot_open
from gateway.database.migrations import format_of
from gateway.database.repair import spare_of
from gateway.nfs.keytab import load_keytab
from gateway.rpc.dispatch import Program
from gateway.rpc.server import serve_rpc
from gateway.setup.findings import Check
from gateway.view.exports.peers import with_addresses


def check_credentials(check: Check, path: Path) -> Credentials:
    credentials = load_credentials(path)
    if keytab := credentials.keytab:
        _ok_if_private(check, keytab, "keys", f"the service account is {principal_of(credentials)}")
    else:
        _ok_if_private(check, path, "password", f"the service account is {credentials.account}")
    return credentials


def check_nfs_keytab(check: Check, config: Config) -> None:
    load_keytab(config)
    if keytab := config.nfs.keytab:
        services = sorted(name for name in principals_in(keytab) if name.startswith("nfs/"))
        _ok_if_private(check, keytab, "keys", f"it has keys for {', '.join(services)}")


def _ok_if_private(check: Check, path: Path, secret: str, detail: str) -> None:
    if exposure := exposure_of(path, secret):
        check.warn(exposure, "run chmod 600 on it")
    else:
        check.ok(detail)


def is_gateway_running(state_dir: Path) -> bool:
    try:
        with (state_dir / "lock").open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def check_state_dir(check: Check, state_dir: Path, is_running: bool) -> None:
    if is_running:
        check.ok(f"a running gateway uses {state_dir}")
        return
    remedy = "set state_dir to a folder that this user may write to"
    require_writable_folder(state_dir, remedy)
    for path in (state_dir / "state.db", state_dir / "lock"):
        if path.exists() and not (path.is_file() and os.access(path, os.R_OK | os.W_OK)):
            raise SetupError(f"cannot write to {path}", remedy)
    if (state_dir / "state.db").exists():
        _try_database(check, state_dir / "state.db")
    check.ok(f"{state_dir} can be {'used' if state_dir.exists() else 'made'}")


def require_writable_folder(folder: Path, remedy: str) -> None:
    """Raise unless this user can write in the directory, or make it."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise SetupError(f"{nearest} is no folder", remedy)
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise SetupError(f"cannot write to {nearest}", remedy)


async def check_nfs_port(check: Check, endpoints: Sequence[Endpoint], is_running: bool) -> None:
    async def never_answer(host: str, port: int, local: Endpoint) -> Program:
        """A client that waits for the gateway must get no answer from here."""
        return await asyncio.Future[Program]()

    where = ", ".join(map(str, endpoints))
    try:
        async with serve_rpc(endpoints, never_answer, max_record=0):
            check.ok(f"can listen on {where}")
    except SetupError as error:
        if not (is_running and is_address_in_use(error.__context__)):
            raise
        check.ok(f"{where} is in use, and this configuration's gateway is running")


def is_address_in_use(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno == errno.EADDRINUSE


async def check_clients(report: Check, rules: Sequence[ClientRule]) -> None:
    for rule in (rule for rule in rules if rule.form is Form.HOST and rule.name):
        with report.trying("clients") as check:
            networks = (await with_addresses(rule)).networks
            check.ok(f"{rule.name} is {', '.join(sorted(str(one[0]) for one in networks))}")


def check_root(check: Check, export: ExportConfig) -> None:
    """Warn where the options for root do less, or more, than they seem to."""
    for rule in export.clients:
        for options in rule.options.each:
            is_by_uid = options.root_is_admin and not options.flavor.is_kerberos
            is_by_name = options.admin_principal and options.flavor.is_kerberos
            if (options.root_is_admin or options.admin_principal) and export.per_user:
                check.warn(
                    "`root_is_admin` does nothing in home folders",
                    "to back them up, export the folder that holds them as a share of its own",
                )
            elif is_by_uid and (rule.form is Form.ANYONE or not options.secure):
                who = "every machine" if rule.form is Form.ANYONE else "every user of that client"
                check.warn(
                    f"with `root_is_admin`, {who} can read and change everything",
                    "give it to single machines, and without `insecure`",
                )
            elif options.root_is_admin and not any(
                one.admin_principal or not one.flavor.is_kerberos for one in rule.options.each
            ):
                check.warn(
                    "under Kerberos `root_is_admin` does nothing by itself",
                    "name the client's principal, like root_is_admin=host/backup@EXAMPLE.COM",
                )
            elif not (options.root_squash or is_by_uid or is_by_name):
                check.warn(
                    "`no_root_squash` makes root the Samba account root, with no special rights",
                    "for backups and provisioners, use `root_is_admin` instead",
                )
            else:
                continue
            break


def _try_database(check: Check, path: Path) -> None:
    """Open state.db to read. `immutable` keeps SQLite from making journal files beside it."""
    try:
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as db:
            format_of(db, str(path))
    except sqlite3.Error as error:
        if not spare_of(path).exists():
            raise cannot_open(path, error) from None
        check.warn(f"cannot open {path}: {error}", "restore a backup, or let the gateway repair it")
