"""Printing. No control character or markup in what goes through here has any effect."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.table import Column, Table
from rich.text import Text

from gateway.common.messages import plain
from gateway.common.text import escape_controls

# A pipe has no width, and a script wants each row on one line.
_UNLIMITED = 100_000


def say(text: str = "") -> None:
    click.echo(escape_controls(text))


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


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar on standard error, if that is a terminal.

    It yields a function that takes a label, the steps done and their total.
    """
    console = Console(stderr=True)
    label = TextColumn(
        "{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1)
    )
    columns = (BarColumn(20), MofNCompleteColumn(), label)
    with Progress(
        *columns, console=console, transient=True, expand=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda text, done, total: bar.update(
            task, description=escape_controls(text), completed=done, total=total
        )


def _cell(value: object) -> Text:
    if isinstance(value, bool):
        return Text("yes", "green") if value else Text("no", "red")
    return Text(escape_controls(str(value)))
