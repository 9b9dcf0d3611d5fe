"""Comparing exports with their shares in smb.conf."""

import json
import socket
from collections.abc import Sequence
from typing import Any

from gateway.config.addresses import Endpoint
from gateway.config.schema import MASKS, USER_LISTS, ExportConfig
from gateway.setup.drafts import Draft
from gateway.setup.findings import Check, Outcome
from gateway.setup.gateway_settings import SERVICE_ADDRESS, has_old_options
from gateway.setup.hazards import check_settings
from gateway.setup.hosts import admits_more
from gateway.setup.share_checks import has_writing_clients
from gateway.setup.smb_conf import Section, SmbConf
from gateway.setup.translation import acl_kind, keys_of, user_list

_CARRIED_OVER = (
    "force_user", "force_group", "guest_only", "hosts_allow", "hosts_deny", "share_abe",
    "new_files", *MASKS,
)  # fmt: skip
_ANY_EXPORT = {"path": "/a", "share": "smb://a/a", "acl": "posix", "clients": ["*"]}


def check_against_smb_conf(report: Check, conf: SmbConf, exports: Sequence[ExportConfig]) -> None:
    has_one_server = len({export.share.server for export in exports}) == 1
    for export in exports:
        check = report.about(export.path).named("smb.conf")
        server = export.share.server
        share = conf.share(export.share.name)
        if not (has_one_server or (server.port in conf.ports and is_this_machine(server))):
            check.warn(f"not compared, as {server} is another server", "run this there too")
        elif share:
            _compare(check, conf, share, export)
        elif conf.share("homes"):
            check.fail(
                f"{export.share.name} can only come from [homes], which differs for each user",
                "export [homes] itself, with per_user = true",
            )
        else:
            check.fail(
                f"{conf.path} has no share {export.share.name}",
                "correct the export's share, or give that server's smb.conf",
            )


def _compare(report: Check, conf: SmbConf, share: Section, export: ExportConfig) -> None:
    check = report.named("acl")
    kind = acl_kind(share)
    if kind == export.acl:
        check.ok(f"the share has {kind} ACLs")
    else:
        check.fail(f"by its `vfs objects` the share has {kind} ACLs", f'set acl = "{kind}"')
    # The server applies its own lists to a user's session, so the export need not repeat them.
    if export.act_as == "service":
        for key in USER_LISTS:
            with report.trying(key) as check:
                _compare_list(check, key, user_list(share, key), export)
        _compare_read_only(report.named("read_only"), share.is_on("read only"), export)
    with report.trying("settings"):
        _compare_keys(report, keys_of(conf.server, share, export.act_as == "user"), share, export)
    if export.source_address == SERVICE_ADDRESS and has_old_options(conf, share):
        report.named("options").warn(
            "the options of its VFS modules have changed since Samba was prepared",
            "run `abegate init --prepare-samba` again",
        )
    if check_settings(report, share, export):
        report.ok("no other setting changes the outcome")


def _compare_keys(
    report: Check, keys: dict[str, Any], share: Section, export: ExportConfig
) -> None:
    """Report where the export has not what `init` would carry over."""
    wanted = Draft(share.name, {**_ANY_EXPORT, "act_as": export.act_as, **keys}).export()
    for key in _CARRIED_OVER:
        if getattr(wanted, key) == getattr(export, key):
            continue
        # A user's own session is forced by the server, whatever the export says.
        is_forcing = key in ("force_user", "guest_only") and export.act_as == "service"
        is_extra_group = key == "force_group" and export.force_group and export.act_as == "service"
        # Preparing has taken Samba's lists off the gateway's connections.
        is_open = (
            key.startswith("hosts") and export.act_as == "user" and admits_more(export, wanted)
        )
        outcome = Outcome.FAILED if is_forcing or is_extra_group or is_open else Outcome.WARNING
        remedy = f"set {key} = {json.dumps(keys[key])}" if key in keys else f"remove {key}"
        report.named(key).report(outcome, "it differs from smb.conf", remedy)
    if export.guests and not share.takes_guests:
        report.named("guests").fail("the share takes no guests", "remove guests")
    if export.guests and export.guest_account != wanted.guest_account:
        remedy = f'set guest_account = "{wanted.guest_account}"'
        report.named("guest_account").fail("it differs from smb.conf", remedy)


def _compare_list(check: Check, key: str, members: list[str], export: ExportConfig) -> None:
    sambas = {name.casefold() for name in members}
    ours = {name.casefold() for name in getattr(export, key)}
    if sambas == ours:
        if ours:
            check.ok("it is as in smb.conf")
        return
    may_give_more = {
        "valid_users": sambas and (ours - sambas or not ours),
        "invalid_users": sambas - ours,
        "read_list": sambas - ours and has_writing_clients(export),
        "write_list": ours - sambas and has_writing_clients(export),
    }[key]
    _differs(check, bool(may_give_more), key, members)


def _compare_read_only(check: Check, is_read_only: bool, export: ExportConfig) -> None:
    if not has_writing_clients(export):
        check.ok("every client is `ro`")
    elif is_read_only == export.is_read_only:
        check.ok("it is as in smb.conf")
    else:
        _differs(check, is_read_only, "read_only", is_read_only)


def _differs(check: Check, may_give_more: bool, key: str, wanted: object) -> None:
    outcome, amount = (Outcome.FAILED, "more") if may_give_more else (Outcome.WARNING, "less")
    check.report(
        outcome,
        f"it differs from smb.conf, so NFS users may get {amount} than SMB users",
        f"set {key} = {json.dumps(wanted, ensure_ascii=False)}",
    )


def is_this_machine(server: Endpoint) -> bool:
    """Return whether the server is this machine, which is so if its address can be bound."""
    try:
        for family, kind, _, _, address in socket.getaddrinfo(server.host, 0):
            with socket.socket(family, kind) as probe:
                probe.bind(address)
                return True
    except (OSError, UnicodeError):
        pass
    return False
