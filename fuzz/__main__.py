"""Runs targets under atheris, each in a process of its own, since libFuzzer never returns."""

import hashlib
import subprocess
import sys
from pathlib import Path

import atheris
import click

with atheris.instrument_imports(include=["gateway", "spnego"]):
    from fuzz.targets import TARGETS

_WORK = Path(".fuzz")
# An input that takes longer or more than this is a finding.
_LIMITS = ("-timeout=5", "-rss_limit_mb=1024", "-malloc_limit_mb=64", "-max_len=8192")


@click.command()
@click.argument("target", type=click.Choice(["all", *TARGETS]), default="all", metavar="[TARGET]")
@click.argument("seconds", type=click.IntRange(min=1), default=60)
def main(target: str, seconds: int) -> None:
    """Fuzz TARGET, or all, for SECONDS each. A finding is printed, and saved under .fuzz."""
    if target != "all":
        _fuzz(target, seconds)
    command = [sys.executable, "-m", "fuzz"]
    if failed := [name for name in TARGETS if subprocess.call([*command, name, str(seconds)])]:
        sys.exit(f"findings in {', '.join(failed)}: the inputs are in {_WORK}")


def _fuzz(name: str, seconds: int) -> None:
    target, corpus = TARGETS[name], _WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    for seed in target.seeds():
        (corpus / hashlib.sha1(seed, usedforsecurity=False).hexdigest()).write_bytes(seed)
    print(f"Fuzzing {name} for {seconds} s", file=sys.stderr)
    options = (f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-print_final_stats=1")
    atheris.Setup([sys.argv[0], str(corpus), *options, *_LIMITS], target.run)
    atheris.Fuzz()


main(prog_name="scripts/fuzz")
