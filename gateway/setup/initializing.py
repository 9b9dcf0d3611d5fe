"""`init` from start to end. Nothing is written until all is known."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from gateway.auth.keytab import principal_of
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint, parse_listen, parse_share
from gateway.config.clients import parse_rule
from gateway.config.credentials import Credentials, load_credentials
from gateway.setup import saving
from gateway.setup.drafts import Draft
from gateway.setup.from_server import draft_from_server
from gateway.setup.from_smb_conf import (
    draft_from_smb_conf,
    local_host,
    name_in_domain,
    warn_of_missing_rights,
)
from gateway.setup.rendering import render
from gateway.setup.smb_conf import read_smb_conf

_SAFE_CLIENTS = ("127.0.0.1(ro)",)
_ONLY_THIS_MACHINE = "only this machine may mount, and only to read; name others in `clients`"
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


@dataclass(frozen=True, slots=True)
class Result:
    drafts: list[Draft]
    notes: list[str]
    # Empty if no share can be served.
    written: list[Path]


def initialize(options: InitOptions, ask_credentials: Callable[[], Credentials]) -> Result:
    _require_sense(options)
    config_path = options.config_path
    new_credentials = [] if options.credentials else [saving.credentials_beside(config_path)]
    saving.require_room([config_path, *new_credentials], options.force)
    credentials = load_credentials(options.credentials) if options.credentials else None
    if credentials and credentials.keytab:
        principal_of(credentials)
    clients = options.clients or _SAFE_CLIENTS
    notes = [] if options.clients else [_ONLY_THIS_MACHINE]
    if options.smb_conf:
        conf = read_smb_conf(options.smb_conf)
        port = conf.ports[0]
        if options.server:
            server = _endpoint(options.server, port)
        else:
            has_keytab = credentials and credentials.keytab
            server = Endpoint(name_in_domain(conf) if has_keytab else local_host(conf), port)
        drafts = draft_from_smb_conf(conf, server, options.shares, clients)
        for draft in (draft for draft in drafts if draft.is_safe):
            credentials = credentials or ask_credentials()
            warn_of_missing_rights(conf, draft, credentials.username)
    else:
        server = _endpoint(options.server or "", 445)
        credentials = credentials or ask_credentials()
        drafts = asyncio.run(
            draft_from_server(server, credentials, options.shares, clients, options.acl)
        )
        notes.append(_UNSEEN)
    if not (credentials and any(draft.is_safe for draft in drafts)):
        return Result(drafts, [], [])
    named = options.credentials.absolute() if options.credentials else Path(new_credentials[0].name)
    text = render(drafts, notes, named, options.state_dir.absolute(), options.listen)
    saving.require_loadable(text)
    for path in new_credentials:
        saving.save_credentials(path, credentials, options.force)
    saving.save_config(config_path, text, options.force)
    return Result(drafts, notes, [config_path, *new_credentials])


def _require_sense(options: InitOptions) -> None:
    if not (options.server or options.smb_conf):
        raise SetupError("no shares are named", "give --smb-conf FILE, or --server HOST")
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
