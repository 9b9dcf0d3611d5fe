"""Runs the parts that are named, or all, and prints Markdown tables."""

import subprocess
import tempfile
from pathlib import Path

import click

from benchmarks import load, peers, results, scale
from benchmarks.share import running_share

_COMPARISONS = {
    "list": peers.listings,
    "read": peers.reading,
    "write": peers.writing,
    "create": peers.creating,
}
_TABLES = {
    "growth": scale.growth,
    "awkward": scale.awkward,
    "fairness": load.fairness,
    "rates": load.rates,
    "walk": scale.walk,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*_COMPARISONS, *_TABLES]))
@click.option("--runs", type=click.IntRange(1), default=5, show_default=True)
@click.option("--chart", type=click.Path(path_type=Path), help="Draw the comparison here.")
def main(parts: tuple[str, ...], runs: int, chart: Path | None) -> None:
    """Measure the gateway beside its peers."""
    parts = parts or (*_COMPARISONS, *_TABLES)
    kind = subprocess.check_output(["stat", "-fc%T", tempfile.gettempdir()], text=True).strip()
    if kind in ("tmpfs", "ramfs"):
        raise click.ClickException("nothing is durable in memory; set TMPDIR to a folder on a disk")
    with (
        tempfile.TemporaryDirectory(prefix="abegate-") as root,
        running_share(Path(root, "samba")) as share,
    ):
        rows = [row for n in parts if n in _COMPARISONS for row in _COMPARISONS[n](share, runs)]
        if rows:
            click.echo(results.comparison(rows) + "\n")
        if rows and chart:
            from benchmarks.chart import draw

            draw(rows, chart)
        for name in parts:
            if name in _TABLES:
                click.echo(_TABLES[name](share, runs) + "\n")


if __name__ == "__main__":
    main()
