"""Every check, in order. One that needs what another could not get is not run."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials
from gateway.config.loading import load_config
from gateway.config.schema import Config, ExportConfig
from gateway.policy.accounts.resolver import AccountResolver
from gateway.setup import host_checks
from gateway.setup.account_checks import check_forced_accounts, check_identities, check_user_lists
from gateway.setup.database_checks import check_database
from gateway.setup.findings import Check
from gateway.setup.policy_checks import check_policy
from gateway.setup.session_checks import check_user_session
from gateway.setup.share_checks import check_share
from gateway.setup.signing_in import signed_in
from gateway.setup.smb_conf import read_smb_conf
from gateway.setup.smb_conf_checks import check_against_smb_conf
from gateway.smb.status import StatusError
from gateway.smb.transport.session_setup import NoTicketError
from gateway.smb.transport.tree import NoEncryptionError, Target


async def check_everything(report: Check, config_path: Path, smb_conf: Path | None) -> None:
    config = None
    with report.about("gateway").trying("configuration") as check:
        config = load_config(config_path)
        check.ok(f"{config_path} exports {', '.join(export.path for export in config.export)}")
    if config:
        await _check_host(report.about("gateway"), config)
        for target, exports in _sign_ins(report, config.export).items():
            await _check_server(report.about(target.server), config, target, exports)
    if smb_conf:
        with report.about("Samba").trying("smb.conf") as check:
            conf = read_smb_conf(smb_conf)
            check.ok(f"{smb_conf} loads")
            check_against_smb_conf(report, conf, config.export if config else ())


async def _check_host(report: Check, config: Config) -> None:
    is_running = host_checks.is_gateway_running(config.state_dir)
    with report.trying("state_dir") as check:
        host_checks.check_state_dir(check, config.state_dir, is_running)
    await check_database(report, config)
    with report.trying("NFS port") as check:
        await host_checks.check_nfs_port(check, config.nfs.listen, is_running)
    with report.trying("NFS keytab") as check:
        host_checks.check_nfs_keytab(check, config)
    await asyncio.to_thread(check_policy, report, config, is_running)
    for export in config.export:
        await host_checks.check_clients(report.about(export.path), export.clients)
        host_checks.check_root(report.about(export.path).named("root"), export)


def _sign_ins(report: Check, exports: Sequence[ExportConfig]) -> dict[Target, list[ExportConfig]]:
    """Sign in once for each account. A wrong password tried for each export could lock it."""
    loaded: dict[Path, Credentials] = {}
    for path in dict.fromkeys(export.credentials for export in exports):
        with report.about(path).trying("credentials") as check:
            loaded[path] = host_checks.check_credentials(check, path)
    groups = defaultdict(list)
    for export in exports:
        if credentials := loaded.get(export.credentials):
            groups[Target.of(export, credentials, "IPC$")].append(export)
    return groups


async def _check_server(
    report: Check, config: Config, target: Target, exports: Sequence[ExportConfig]
) -> None:
    credentials = target.credentials
    reached = report.named("reachability")
    secret = "keytab" if credentials.keytab else "password"
    try:
        async with (
            AsyncExitStack() as stack,
            signed_in(target.server, credentials, target.encrypt, target.source) as worker,
        ):
            reached.ok("it speaks SMB")
            report.named(secret).ok(f"{credentials.account} can sign in")
            with report.trying("identity look-up") as check:
                resolver = AccountResolver(worker, target, config.identity)
                stack.callback(resolver.close)
                users = await check_identities(check, resolver, credentials.account)
                for export in exports:
                    with report.about(export.path).trying("user lists") as check:
                        await check_user_lists(check, resolver, export)
                    with report.about(export.path).trying("forced accounts") as check:
                        await check_forced_accounts(check, resolver, export)
                    if export.act_as == "user":
                        with report.about(export.path).trying("user's session") as check:
                            await check_user_session(
                                check, export, credentials, users, resolver.is_in_domain
                            )
            for export in exports:
                await check_share(report.about(export.path), export, credentials, worker)
    except SetupError as error:
        if isinstance(error.__cause__, NoTicketError):  # The server has not been tried.
            report.named(secret).fail(error.cause, error.remedy)
            return
        if not isinstance(error.__cause__, StatusError | NoEncryptionError):
            reached.fail(error.cause, error.remedy)
            return
        reached.ok("it speaks SMB")
        name = secret if isinstance(error.__cause__, StatusError) else "encryption"
        report.named(name).fail(error.cause, error.remedy)
