"""Whether the state is where the configuration says, and can be used. Nothing is changed."""

from gateway.config.schema import Config
from gateway.database import backend_marker
from gateway.database.opening import password_exposure, require_postgres_extra
from gateway.setup.findings import Check


async def check_database(report: Check, config: Config) -> None:
    address = config.database
    if address and (exposure := password_exposure(address)):
        report.named("database password").warn(exposure, "run chmod 600 on it, or use a passfile")
    with report.trying("database") as check:
        if address is None:
            if config.state_dir.is_dir():
                backend_marker.require_on_sqlite(config.state_dir)
            return
        require_postgres_extra()
        from gateway.database.postgres.single_connection import server_id_in, single_connection

        async with single_connection(address) as connection:
            server_id = await server_id_in(connection, address)
        backend_marker.require_on_postgres(config.state_dir, address, server_id)
        check.ok(f"{address} {'holds the state' if server_id else 'is ready for a first start'}")
