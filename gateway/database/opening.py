"""Opening whichever database the configuration names."""

import contextlib
import importlib.util
import logging
from collections.abc import AsyncIterator

from gateway.common.errors import SetupError
from gateway.common.text import RateLimitedLog
from gateway.config.addresses import DatabaseAddress
from gateway.config.credentials import exposure_of
from gateway.config.schema import Config
from gateway.database.backend_marker import require_on_sqlite
from gateway.database.records import Database
from gateway.database.sqlite import open_sqlite
from gateway.database.state_dir import exclusive_use

_warnings = RateLimitedLog(logging.getLogger(__name__))


@contextlib.asynccontextmanager
async def open_database(config: Config, user: str = "gateway") -> AsyncIterator[Database]:
    if config.database is None:
        require_on_sqlite(config.state_dir)
        async with open_sqlite(config.state_dir, user) as alone:
            yield alone
        return
    require_postgres_extra()
    from gateway.database.postgres.opening import open_postgres

    if exposure := password_exposure(config.database):
        _warnings.warn(f"{exposure}; run chmod 600 on it, or use a passfile")
    with exclusive_use(config.state_dir, user):
        async with open_postgres(config.database, config.state_dir) as shared:
            yield shared


def password_exposure(address: DatabaseAddress) -> str:
    if not (address.has_password and address.written_in):
        return ""
    return exposure_of(address.written_in, "database's password")


def require_postgres_extra() -> None:
    if not importlib.util.find_spec("asyncpg"):
        raise SetupError(
            "`database` needs the asyncpg package", "install abegate with the extra `postgres`"
        )
