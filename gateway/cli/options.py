"""Options that many commands share."""

from pathlib import Path

import click

from gateway.api.admin_pb2 import Gids


def _gids(context: click.Context, option: click.Parameter, text: str | None) -> Gids | None:
    if text is None:
        return None
    try:
        return Gids(gids=[int(word) for word in text.split(",") if word.strip()])
    except (ValueError, TypeError):
        raise click.BadParameter("write numbers, like 1000,1001") from None


config_option = click.option(
    "--config",
    "config_path",
    type=click.Path(path_type=Path, readable=False),
    default="/etc/abegate/abegate.toml",
    show_default=True,
    metavar="FILE",
    help="The configuration file.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
user_option = click.option(
    "--as", "user", required=True, metavar="USER", help="A name, DOMAIN\\name, SID or uid."
)
gids_option = click.option(
    "--gids",
    callback=_gids,
    metavar="LIST",
    help="The gids that the user's client sends. By default, those that one last sent.",
)
