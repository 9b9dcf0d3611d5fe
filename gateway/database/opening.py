"""Opening whichever database the configuration names."""

import contextlib
import importlib.util
from collections.abc import AsyncIterator

from gateway.common.errors import SetupError
from gateway.config.schema import Config
from gateway.database.records import Database
from gateway.database.sqlite import open_sqlite
from gateway.database.state_dir import exclusive_use


@contextlib.asynccontextmanager
async def open_database(config: Config, user: str = "gateway") -> AsyncIterator[Database]:
    if config.database is None:
        async with open_sqlite(config.state_dir, user) as alone:
            yield alone
        return
    require_postgres_extra()
    from gateway.database.postgres.opening import open_postgres

    with exclusive_use(config.state_dir, user):
        async with open_postgres(config.database) as shared:
            yield shared


def require_postgres_extra() -> None:
    if not importlib.util.find_spec("asyncpg"):
        raise SetupError(
            "`database` needs the asyncpg package", "install abegate with the extra `postgres`"
        )
