"""What this process has done, in plain numbers. `monitoring` gives them their names.

Only the event loop's thread counts, so none of it needs the locks of prometheus_client's counters.
"""

import time
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Final

# The upper bounds of the buckets, in seconds. A last one takes the rest.
BOUNDS: Final = (0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0)


@dataclass(slots=True)
class Timing:
    """A histogram of one operation's durations, with a count of each outcome."""

    buckets: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))
    seconds: float = 0.0
    # By NFS status.
    outcomes: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))

    def add(self, seconds: float, outcome: int = 0) -> None:
        self.buckets[bisect_left(BOUNDS, seconds)] += 1
        self.seconds += seconds
        self.outcomes[outcome] += 1


@dataclass(slots=True)
class CacheUse:
    hits: int = 0
    misses: int = 0


@dataclass(slots=True)
class Counts:
    """The counters of one process. docs/monitoring.md describes the metrics made from them."""

    started_at: float = field(default_factory=time.monotonic)
    # By the number of the operation, and of a compound's first command.
    nfs: defaultdict[int, Timing] = field(default_factory=lambda: defaultdict(Timing))
    smb: defaultdict[int, Timing] = field(default_factory=lambda: defaultdict(Timing))
    smb_failures: int = 0
    entries: CacheUse = field(default_factory=CacheUse)
    listings: CacheUse = field(default_factory=CacheUse)
    identities: CacheUse = field(default_factory=CacheUse)
    decisions: CacheUse = field(default_factory=CacheUse)
    denials: int = 0
    entries_hidden: int = 0
    takeovers: int = 0
    # Why the latest reload was refused. Empty if it was not.
    reload_failure: str = ""

    @property
    def uptime(self) -> float:
        return round(time.monotonic() - self.started_at, 3)


counts: Final = Counts()
