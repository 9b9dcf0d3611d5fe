"""`abegate serve` and `abegate policy serve`."""

from pathlib import Path

import click

from gateway.cli.options import config_option


@click.command()
@config_option
def serve(config_path: Path) -> None:
    """Run the gateway. SIGHUP reloads its exports and credentials."""
    from gateway.cli.assembly import run_gateway
    from gateway.cli.logs import start_logging
    from gateway.cli.running import run_until_stopped
    from gateway.config.loading import load_config

    start_logging()
    config = load_config(config_path)
    start_logging(config.log)
    run_until_stopped(run_gateway(config, config_path))


@click.group()
def policy() -> None:
    """The policy service, which decides who may see and do what."""


@policy.command("serve")
@config_option
def serve_policy(config_path: Path) -> None:
    """Run the policy service by itself, for gateways that `connect` to it."""
    from gateway.cli.assembly import run_policy_service
    from gateway.cli.logs import start_logging
    from gateway.cli.running import run_until_stopped
    from gateway.config.loading import load_config

    start_logging()
    config = load_config(config_path)
    start_logging(config.log)
    run_until_stopped(run_policy_service(config, config_path))
