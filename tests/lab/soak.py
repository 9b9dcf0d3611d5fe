"""Random faults under the workload, for long enough to show a leak."""

import statistics
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from random import Random
from typing import NamedTuple

import click

from tests.lab.fault_site import FaultSite
from tests.lab.faults import Faults
from tests.lab.workload import Workload

FAULTS = (
    "smbd_killed", "smbd_restarted", "smbd_frozen_briefly", "smbd_frozen_for_long",
    *["smb_connection_cut"] * 6, "nfs_connections_cut", "policy_service_down", "state_disk_full",
    "database_damaged", "client_vanishes", "notifications_lost", "notifications_overflow",
)  # fmt: skip
_SAMPLES = 20
_LEAST_SECONDS_APART = 10


class Levels(NamedTuple):
    memory_mib: float
    descriptors: int
    smb_handles: int
    smb_sessions: int


TOLERANCE = Levels(memory_mib=8, descriptors=4, smb_handles=4, smb_sessions=4)


def growth(series):
    """From the second third of the samples to the last, by medians. The first is the warm-up."""
    third = len(series) // 3
    earlier, later = series[-2 * third : -third], series[-third:]
    return Levels(*[
        statistics.median(after) - statistics.median(before)
        for before, after in zip(zip(*earlier, strict=True), zip(*later, strict=True), strict=True)
    ])  # fmt: skip


def leaks(series):
    grown = zip(Levels._fields, growth(series), TOLERANCE, strict=True)
    return [name for name, amount, allowed in grown if amount > allowed]


def _levels(lab):
    process = Path(f"/proc/{lab.gateway.server.process.pid}")
    resident_kib = int((process / "status").read_text().partition("VmRSS:")[2].split()[0])
    descriptors = len(list((process / "fd").iterdir()))
    return Levels(resident_kib / 1024, descriptors, lab.smb_handles(), lab.smb_sessions())


def _shuffled_for_ever(random):
    while True:
        yield from random.sample(FAULTS, len(FAULTS))


def _run(lab, work, random, seconds):
    faults, inflicted, series = Faults(lab, work, random), Counter(), []
    started, coming = time.monotonic(), _shuffled_for_ever(random)
    click.echo("seconds  operations  memory MiB  descriptors  SMB handles  sessions  faults")
    while time.monotonic() - started < seconds or len(series) < 3:
        due, lately = time.monotonic() + max(seconds / _SAMPLES, _LEAST_SECONDS_APART), []
        while time.monotonic() < due:
            work.run_for(random.uniform(0, 2))
            lately.append(fault := next(coming))
            try:
                getattr(faults, fault)()
            except Exception as failure:
                failure.add_note(
                    f"during {lately}; the gateway's log ends:\n{lab.gateway.log[-3000:]}"
                )
                raise
        inflicted.update(lately)
        with work.at_rest():
            series.append(now := _levels(lab))
        click.echo(
            f"{time.monotonic() - started:7.0f}  {work.counts['operations']:10}  "
            f"{now.memory_mib:10.1f}  {now.descriptors:11}  {now.smb_handles:11}  "
            f"{now.smb_sessions:8}  {len(lately):6}"
        )
    return inflicted, series


@click.command()
@click.argument("minutes", type=click.FloatRange(min=0), default=20)
@click.option("--seed", type=int, default=0, help="Chooses the faults and the clients' work.")
@click.option("--clients", type=click.IntRange(4, 200), default=50, show_default=True)
@click.option("--own-users", is_flag=True, help="Give each client an account of its own.")
def soak(minutes, seed, clients, own_users):
    """Inflict random faults for MINUTES (20), and fail on wrong data, wider access or a leak."""
    with (
        tempfile.TemporaryDirectory(prefix="abegate-") as root,
        closing(FaultSite(Path(root), max(5, clients // 10), clients * own_users)) as lab,
        Workload(lab, clients, seed, pause=clients / 1000) as work,
    ):
        inflicted, series = _run(lab, work, Random(seed), minutes * 60)
    for title, counts in (("Clients", work.counts), ("Faults", inflicted)):
        click.echo(f"\n{title}")
        for name, count in sorted(counts.items()):
            click.echo(f"{count:9}  {name.replace('_', ' ')}")
    click.echo("\nGrowth after warm-up")
    for name, amount, allowed in zip(Levels._fields, growth(series), TOLERANCE, strict=True):
        click.echo(f"{amount:+9.1f}  {name.replace('_', ' ')} (at most {allowed})")
    if grown := leaks(series):
        raise click.ClickException(f"not level: {', '.join(grown)}")
    click.echo("\nEvery checksum is right, and all is level.")


if __name__ == "__main__":
    soak(prog_name="scripts/soak")
