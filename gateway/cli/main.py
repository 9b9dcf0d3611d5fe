"""The `abegate` command. Each subcommand imports what it needs, so that --help is quick."""

import os
import sys
from pathlib import Path

import click

from gateway.common.errors import FileError, SetupError
from gateway.common.text import inert

config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path, readable=False),
    default="/etc/abegate/abegate.toml",
    show_default=True,
    metavar="FILE",
    help="The configuration file.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="abegate")
def abegate() -> None:
    """Serve SMB shares over NFSv4.2, showing each user what the SMB server would."""


@abegate.command()
@config_option
def serve(config_path: Path) -> None:
    """Run the gateway."""
    from gateway.cli.assembly import run_gateway
    from gateway.cli.running import run_until_stopped, start_logging
    from gateway.config.loading import load_config

    start_logging()
    config = load_config(config_path)
    paths = ", ".join(export.path for export in config.export)
    where = ", ".join(map(str, config.nfs.listen))
    run_until_stopped(run_gateway(config), f"serving {paths} on {where}")


@abegate.group()
def policy() -> None:
    """The policy service, which decides who may see and do what."""


@policy.command("serve")
@config_option
def serve_policy(config_path: Path) -> None:
    """Run the policy service by itself, for gateways that `connect` to it."""
    from gateway.cli.running import run_until_stopped, start_logging
    from gateway.config.loading import load_config
    from gateway.policy.server import run_policy_service

    start_logging()
    config = load_config(config_path)
    run_until_stopped(run_policy_service(config), f"serving policy on {config.policy_socket}")


@abegate.command()
@click.option("--keep", is_flag=True, help="Stay up until Ctrl-C, and print the mount command.")
@click.option("--json", "as_json", is_flag=True, help="Print the comparison as JSON.")
def demo(keep: bool, as_json: bool) -> None:
    """Start a private Samba and a gateway, and compare what two users get from each."""
    from gateway.demo.run import run_demo

    if not run_demo(keep, as_json):
        sys.exit(1)


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Its C core would log past our formatter.
    try:
        abegate()
    except SetupError as error:
        sys.exit(f"abegate: {inert(str(error))}")
    except FileError as error:
        sys.exit(f"abegate: cannot start: {inert(str(error))}; check that service and try again")
