"""`abegate state`."""

from pathlib import Path

import click

from gateway.cli.options import config_option, json_option

_FILE = click.Path(path_type=Path, readable=False)


@click.group()
def state() -> None:
    """Back up or move the filehandles, attributes and rules."""


@state.command()
@click.argument("file", type=_FILE)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@config_option
@json_option
def backup(file: Path, force: bool, config_path: Path, as_json: bool) -> None:
    """Write the state to FILE, as one SQLite database. Gateways may be running."""
    from gateway.config.loading import load_config
    from gateway.database.transfer import back_up

    config = load_config(config_path)
    counts = back_up(config, file, force)
    _report("Copied", config.database or config.state_dir / "state.db", file, counts, as_json)


@state.command()
@click.option(
    "--from", "file", type=_FILE, metavar="FILE", help="A backup, in place of state_dir's state.db."
)
@config_option
@json_option
def move(file: Path | None, config_path: Path, as_json: bool) -> None:
    """Move a SQLite state into the configuration's `database`. Stop the gateways first."""
    from gateway.config.loading import load_config
    from gateway.database import transfer

    config = load_config(config_path)
    file = file or config.state_dir / "state.db"
    counts = transfer.move(config, file)
    _report("Moved", file, config.database, counts, as_json)


def _report(
    done: str, source: object, target: object, counts: dict[str, int], as_json: bool
) -> None:
    from gateway.cli.output import print_json, say

    if as_json:
        print_json({"from": str(source), "to": str(target), **counts})
    else:
        rows = ", ".join(f"{table}: {count}" for table, count in counts.items())
        say(f"{done} {source} to {target} ({rows})")
