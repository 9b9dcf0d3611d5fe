"""What a running service takes from its files, at start and at each reload."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel

from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials, load_credentials
from gateway.config.id_table import IdTable, load_id_table
from gateway.config.loading import load_config
from gateway.config.schema import Config, ExportConfig

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Plan:
    """A configuration, with the credentials and the id table that it names."""

    config: Config
    # By the export's path.
    credentials: Mapping[str, Credentials]
    # None where no policy service runs.
    id_table: IdTable | None


def plan_of(config: Config, runs_policy: bool) -> Plan:
    files = dict.fromkeys(export.credentials for export in config.export)
    found = {file: load_credentials(file) for file in files}
    for export in config.export:
        require_way_to_act(export, found[export.credentials])
    table = config.identity.table
    return Plan(
        config,
        {export.path: found[export.credentials] for export in config.export},
        load_id_table(table) if table and runs_policy else None,
    )


def require_way_to_act(export: ExportConfig, credentials: Credentials) -> None:
    """Raise SetupError if the export is to act as its users, and can get no tickets for them."""
    if export.act_as == "user" and not (export.ticket_key or credentials.keytab):
        raise SetupError(
            f"{export.path} cannot sign its users in",
            "give it a ticket_key for a standalone Samba, or the service account a keytab for "
            "delegation in a domain",
        )


def read_again(path: Path, running: Config, runs_policy: bool) -> Plan:
    """Return the plan for a reload. Only the exports are taken from the file."""
    written = load_config(path)
    config = running.model_copy(update={"export": written.export})
    if fixed := list(_differing_keys(config, written)):
        log.warning("these keys stay as they were until a restart: %s", ", ".join(fixed))
    return plan_of(config, runs_policy)


def _differing_keys(one: BaseModel, other: BaseModel) -> Iterator[str]:
    """Return the keys that differ. Never their values, since `database` may hold a password."""
    for name, field in type(one).model_fields.items():
        key = field.alias or name
        ours = getattr(one, name)
        theirs = getattr(other, name)
        if isinstance(ours, BaseModel) and isinstance(theirs, BaseModel):
            yield from (f"{key}.{inner}" for inner in _differing_keys(ours, theirs))
        elif ours != theirs:
            yield key
