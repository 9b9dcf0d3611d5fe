"""`abegate demo`."""

import sys

import click

from gateway.cli.options import json_option


@click.command()
@click.option("--keep", is_flag=True, help="Stay up until Ctrl-C, and print the mount command.")
@json_option
def demo(keep: bool, as_json: bool) -> None:
    """Start a private Samba and a gateway, and compare what two users get from each."""
    from gateway.demo.run import run_demo

    if not run_demo(keep, as_json):
        sys.exit(1)
