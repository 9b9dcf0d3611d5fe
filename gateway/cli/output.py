"""Printing. Whatever goes through here is inert: no control character and no markup acts."""

import json
from collections.abc import Iterable, Sequence

import click
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from gateway.common.messages import plain
from gateway.common.text import inert

# A pipe has no width, and a script wants each row on one line.
_UNLIMITED = 100_000


def say(text: str = "") -> None:
    click.echo(inert(text))


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, default=plain))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    columns = (Column(header, overflow="fold") for header in headers)
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(_cell, row))
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _UNLIMITED
    with console.capture() as captured:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _cell(value: object) -> Text:
    if isinstance(value, bool):
        return Text("yes", "green") if value else Text("no", "red")
    return Text(inert(str(value)))
