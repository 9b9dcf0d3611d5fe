"""The `abegate` command. What only one subcommand needs, that subcommand imports."""

import importlib
import logging
import os
import sys

import click

from gateway.cli.signals import signals
from gateway.common.errors import CommandError, FileError, SetupError
from gateway.common.text import escape_controls

# Where in `gateway.cli` each command is.
_MODULES = {
    "init": "init",
    "check": "check",
    "serve": "serve",
    "policy": "serve",
    "status": "status",
    "rule": "rules",
    "explain": "access",
    "ls": "access",
    "who": "access",
    "id": "access",
    "flush": "flush",
    "attr": "metadata",
    "acl": "metadata",
    "clients": "activity",
    "audit": "activity",
    "state": "state",
    "verify": "verify",
    "demo": "demo",
    "completion": "completion",
}


class _Commands(click.Group):
    """A click group that imports a command's module only when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"gateway.cli.{_MODULES[cmd_name]}")
        return next(
            value
            for value in vars(module).values()
            if isinstance(value, click.Command) and value.name == cmd_name
        )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="abegate")
def abegate() -> None:
    """Serve SMB shares over NFSv4.2, showing each user what the SMB server would."""


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Its C core would log past our formatter.
    if sys.argv[1:2] == ["serve"] or sys.argv[1:3] == ["policy", "serve"]:
        signals.listen()  # Before the imports, which take most of a start.
    try:
        _require_text(sys.argv)
        abegate(complete_var="_ABEGATE_COMPLETE")  # Also when it runs as `python -m gateway`.
    except CommandError as error:
        _give_up(str(error))
    except FileError as error:
        _give_up(f"cannot start: {error}; check that service and try again")


def _give_up(why: str) -> None:
    from gateway.cli.logs import is_read_by_machine

    if not is_read_by_machine():
        sys.exit(f"abegate: {escape_controls(why)}")
    logging.getLogger("gateway").error("%s", why)
    sys.exit(1)


def _require_text(arguments: list[str]) -> None:
    for argument in arguments[1:]:
        if argument.encode(errors="ignore").decode() != argument:
            raise SetupError(f"{argument} is not UTF-8", "write it in UTF-8")
