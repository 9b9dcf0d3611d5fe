"""`init` from start to end. Nothing is written until all is known."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from gateway.auth import samba_files
from gateway.auth.keytab import principal_of
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint, parse_listen, parse_share
from gateway.config.clients import parse_rule
from gateway.config.credentials import Credentials, load_credentials
from gateway.config.loading import load_config
from gateway.config.schema import ExportConfig
from gateway.setup import preparing, samba_tools, saving
from gateway.setup.drafts import Draft
from gateway.setup.from_server import draft_from_server
from gateway.setup.from_smb_conf import (
    draft_from_smb_conf,
    local_host,
    name_in_domain,
    warn_of_missing_rights,
)
from gateway.setup.gateway_settings import SERVICE_ADDRESS, USER_ADDRESS, is_in_domain
from gateway.setup.hosts import admits_more
from gateway.setup.preparing import Step
from gateway.setup.rendering import render
from gateway.setup.smb_conf import SmbConf, read_smb_conf
from gateway.setup.smb_conf_checks import is_this_machine

_SAFE_CLIENTS = ("127.0.0.1(ro)",)
_ONLY_THIS_MACHINE = "only this machine may mount, and only to read; name others in `clients`"
_SERVICE_ACCOUNT = "abegate"
_KEPT = "{} is kept as it is; add --force to have it written anew"
_NO_GUESTS = (
    "some shares have `guest ok`, but over NFS a uid without an account gets nothing; "
    "to make such uids guests, give `init` --guests, or set guests = true on the export"
)
_UNSEEN = (
    "`valid users`, `invalid users`, `read list`, `write list` and settings such as `force user` "
    "cannot be seen over SMB, so NFS users may get more than SMB users; "
    "run `abegate check --smb-conf FILE` before you serve"
)


@dataclass(frozen=True, slots=True)
class InitOptions:
    """The options of `abegate init`."""

    config_path: Path
    server: str | None
    smb_conf: Path | None
    shares: Sequence[str]
    acl: str | None
    clients: Sequence[str]
    credentials: Path | None
    state_dir: Path
    listen: str
    force: bool
    user: str | None = None
    prepare_samba: bool = False
    unprepare_samba: bool = False
    dry_run: bool = False
    guests: bool = False


@dataclass(frozen=True, slots=True)
class Result:
    """What `init` has done, or with `dry_run` would do."""

    drafts: list[Draft]
    notes: list[str]
    # The configuration and its credentials file, unless they are kept or no share can be served.
    written: list[Path]
    steps: Sequence[Step] = ()
    # For the domain's administrator to run.
    commands: Sequence[str] = ()


# Asks for the service account, given its name if that is known. With True it need have no password.
AskCredentials = Callable[[str | None, bool], Credentials]


def initialize(options: InitOptions, ask_credentials: AskCredentials) -> Result:
    _require_sense(options)
    if options.smb_conf and options.unprepare_samba:
        directory = preparing.samba_directory(options.config_path)
        steps = preparing.steps_to_undo(read_smb_conf(options.smb_conf), directory)
        result = Result([], [], [], steps)
    elif options.smb_conf and options.prepare_samba:
        result = _preparing_samba(options, read_smb_conf(options.smb_conf), ask_credentials)
    else:
        return _leaving_samba_alone(options, ask_credentials)
    if not options.dry_run:
        preparing.take(result.steps)
    return result


def _leaving_samba_alone(options: InitOptions, ask_credentials: AskCredentials) -> Result:
    saving.require_room(_new_files(options), options.force)
    credentials = _given_credentials(options)
    clients, notes = _clients(options)
    if options.smb_conf:
        conf = read_smb_conf(options.smb_conf)
        server = _server_in(conf, options, bool(credentials and credentials.keytab))
        drafts = draft_from_smb_conf(conf, server, options.shares, clients, guests=options.guests)
        notes += _on_guests(conf, drafts)
        for draft in (draft for draft in drafts if draft.is_safe):
            credentials = credentials or ask_credentials(options.user, False)
            warn_of_missing_rights(conf, draft, credentials.username)
    else:
        server = _endpoint(options.server or "", 445)
        credentials = credentials or ask_credentials(options.user, False)
        drafts = asyncio.run(
            draft_from_server(server, credentials, options.shares, clients, options.acl)
        )
        notes.append(_UNSEEN)
    if not (credentials and any(draft.is_safe for draft in drafts)):
        return Result(drafts, [], [])
    steps = _saving(options, drafts, notes, credentials)
    for step in () if options.dry_run else steps:
        step.take()
    return Result(drafts, notes, _new_files(options))


def _preparing_samba(
    options: InitOptions, conf: SmbConf, ask_credentials: AskCredentials
) -> Result:
    """Plan for exports that act as their users. Run again, it keeps the configuration."""
    directory = preparing.samba_directory(options.config_path)
    acting = {"act_as": "user"}
    if not is_in_domain(conf):
        acting["ticket_key"] = str(directory / samba_files.KEYTAB)
    acting |= {"source_address": SERVICE_ADDRESS, "user_source_address": USER_ADDRESS}
    server = _server_in(conf, options, is_in_domain(conf))
    if not (is_in_domain(conf) or is_this_machine(server)) or ":" in server.host:
        raise SetupError(
            f"{server} is no IPv4 address of this machine",
            "run this on the Samba server, and have Samba listen on 127.0.0.1",
        )
    clients, notes = _clients(options)
    drafts = draft_from_smb_conf(conf, server, options.shares, clients, acting, options.guests)
    notes += _on_guests(conf, drafts)
    names = {draft.share.casefold() for draft in drafts if draft.is_safe}
    is_kept = options.config_path.is_file() and not options.force
    if is_kept:
        exports = load_config(options.config_path).export
        if not (kept := [one for one in exports if one.source_address == SERVICE_ADDRESS]):
            saving.require_room([options.config_path], options.force)
        names = {one.share.name.casefold() for one in kept}
        drafts = [draft for draft in drafts if draft.share.casefold() in names]
        _require_hosts_barred(kept, drafts)
        notes = [_KEPT.format(options.config_path)]
        if (
            kept[0].credentials.absolute()
            != saving.credentials_beside(options.config_path).absolute()
        ):
            options = replace(options, credentials=kept[0].credentials)
    if not any(draft.is_safe for draft in drafts):
        return Result(drafts, [], [])
    credentials, is_saved = _service_account(options, conf, ask_credentials)
    shares = [share for share in conf.shares if share.name.casefold() in names]
    steps = preparing.steps_to_prepare(conf, directory, shares, credentials, not is_saved)
    written = [] if is_kept else [options.config_path]
    if not is_saved:
        written.append(saving.credentials_beside(options.config_path))
    if not is_kept:
        saving.require_room([options.config_path], options.force)
    # First, so that no account is left with a password that nobody knows.
    own = _saving(replace(options, force=True), drafts, notes, credentials, written)
    commands: list[str] = []
    if credentials.keytab:
        missing = None if credentials.keytab.exists() else credentials.keytab
        commands = preparing.domain_commands(conf, credentials.username, server.host, missing)
    return Result(drafts, notes, written, [*own, *steps], commands)


def _require_hosts_barred(kept: Sequence[ExportConfig], drafts: Sequence[Draft]) -> None:
    """Refuse to take a share's host lists off the gateway unless its export has them."""
    wanted = {draft.share.casefold(): draft.export() for draft in drafts if draft.is_safe}
    for export in kept:
        if admits_more(export, wanted.get(export.share.name.casefold(), export)):
            raise SetupError(
                f"smb.conf bars hosts that the export {export.path} admits",
                "add --force, or set the keys that `abegate check --smb-conf` names",
            )


def _service_account(
    options: InitOptions, conf: SmbConf, ask_credentials: AskCredentials
) -> tuple[Credentials, bool]:
    """Return the service account's credentials, and whether a file has them already."""
    beside = saving.credentials_beside(options.config_path)
    saved = _given_credentials(options) or (load_credentials(beside) if beside.is_file() else None)
    name = (options.user or (saved.username if saved else _SERVICE_ACCOUNT)).rpartition("\\")[2]
    if saved and saved.username.casefold() != name.casefold():
        saving.require_room([options.credentials or beside], options.force)
        saved = None
    if is_in_domain(conf):
        if saved and not saved.keytab:
            raise SetupError(
                "in a domain the service account needs a keytab, not a password",
                f"give keytab=FILE in {options.credentials or beside}",
            )
        keytab = beside.absolute().with_suffix(".keytab")
        return saved or Credentials(name, "", conf.server["realm"].upper(), keytab), bool(saved)
    if saved and (options.credentials or not options.force):
        return saved, True
    if options.dry_run:
        return Credentials(name, ""), False
    is_known = bool(saved) or not samba_tools.has_smb_account(conf.path, name)
    given = Credentials(name, "")
    if options.user or not is_known:  # Or else a pipe that stays open would hold it up.
        given = ask_credentials(name, is_known)
    if given.password:
        return given, False
    return (saved, True) if saved else (replace(given, password=secrets.token_urlsafe(24)), False)


def _saving(
    options: InitOptions,
    drafts: Sequence[Draft],
    notes: Sequence[str],
    credentials: Credentials,
    paths: Sequence[Path] | None = None,
) -> list[Step]:
    """Return the steps that write the credentials file and the configuration, or some of them."""
    config_path, force = options.config_path, options.force
    beside = saving.credentials_beside(config_path)
    named = options.credentials.absolute() if options.credentials else Path(beside.name)
    text = render(drafts, notes, named, options.state_dir.absolute(), options.listen)
    saving.require_loadable(text)
    writers = {
        beside: partial(saving.save_credentials, beside, credentials, force),
        config_path: partial(saving.save_config, config_path, text, force),
    }
    wanted = _new_files(options) if paths is None else paths
    return [Step(f"write {path}", write) for path, write in writers.items() if path in wanted]


def _new_files(options: InitOptions) -> list[Path]:
    beside = [] if options.credentials else [saving.credentials_beside(options.config_path)]
    return [options.config_path, *beside]


def _given_credentials(options: InitOptions) -> Credentials | None:
    credentials = load_credentials(options.credentials) if options.credentials else None
    if credentials and credentials.keytab:
        principal_of(credentials)
    return credentials


def _clients(options: InitOptions) -> tuple[Sequence[str], list[str]]:
    """Return the exports' `clients`, and the notes on them."""
    return (options.clients, []) if options.clients else (_SAFE_CLIENTS, [_ONLY_THIS_MACHINE])


def _on_guests(conf: SmbConf, drafts: Sequence[Draft]) -> list[str]:
    without = {one.share for one in drafts if one.is_safe and not one.keys.get("guests")}
    return (
        [_NO_GUESTS] if any(one.name in without and one.takes_guests for one in conf.shares) else []
    )


def _server_in(conf: SmbConf, options: InitOptions, has_keytab: bool) -> Endpoint:
    port = conf.ports[0]
    if options.server:
        return _endpoint(options.server, port)
    return Endpoint(name_in_domain(conf) if has_keytab else local_host(conf), port)


def _require_sense(options: InitOptions) -> None:
    if options.prepare_samba and options.unprepare_samba:
        raise SetupError("--unprepare-samba undoes --prepare-samba", "give only one of them")
    if (options.prepare_samba or options.unprepare_samba) and not options.smb_conf:
        raise SetupError("Samba's file is not named", "give --smb-conf /etc/samba/smb.conf")
    if options.user and options.credentials:
        raise SetupError("the credentials file names the account", "leave out --user")
    if not (options.server or options.smb_conf):
        raise SetupError("no shares are named", "give --smb-conf FILE, or --server HOST")
    if options.guests and not options.smb_conf:
        raise SetupError("only smb.conf says which shares take guests", "give --smb-conf FILE")
    if options.smb_conf and options.acl:
        raise SetupError("smb.conf says which kind of ACL each share has", "leave out --acl")
    if options.credentials and options.credentials.resolve() == options.config_path.resolve():
        raise SetupError("--credentials and --config are one file", "give each its own")
    if options.smb_conf and options.smb_conf.resolve() == options.config_path.resolve():
        raise SetupError("--smb-conf and --config are one file", "give each its own")
    try:
        parse_listen(options.listen)
        for client in options.clients:
            parse_rule(client)
    except ValueError as error:
        cause, _, remedy = str(error).rpartition("; ")
        raise SetupError(cause, remedy) from None


def _endpoint(text: str, default_port: int) -> Endpoint:
    try:
        share = parse_share(f"smb://{text}/IPC$")
        if share.name == "IPC$" and not share.folder:
            return Endpoint(share.server.host, urlsplit(f"//{text}").port or default_port)
    except ValueError:
        pass
    # The text is not repeated, as it may hold a password.
    raise SetupError("--server is no host", "write it like files.example.com or [2001:db8::7]:445")
