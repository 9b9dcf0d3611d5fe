"""What was measured, and how it is printed."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

GATEWAY = "abegate"


@dataclass
class Row:
    """One piece of work, timed on the gateway and its peers."""

    work: str
    # The most that the gateway may take, as a ratio to each of these peers.
    goals: Mapping[str, float]
    seconds: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def measure(self, runs: int, ways: Mapping[str, Callable[[], float]]) -> "Row":
        """In turn, there and back, so that neither a slow minute nor going first falls on one."""
        for run in range(runs):
            for name, way in reversed(list(ways.items())) if run % 2 else ways.items():
                self.seconds[name].append(way())
        return self

    def median(self, name: str) -> float:
        return statistics.median(self.seconds[name])

    def ratio(self, peer: str) -> float:
        return self.median(GATEWAY) / self.median(peer)


def spread(values: list[float], digits: int = 2) -> str:
    middle, least, most = (f"{f(values):,.{digits}f}" for f in (statistics.median, min, max))
    return f"{middle} ({least}-{most})"


def table(headers: list[str], rows: list[list[str]]) -> str:
    lines = (headers, ["---"] * len(headers), *rows)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def comparison(rows: list[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row.seconds))
    lines = []
    for row in rows:
        times = (spread(row.seconds[name]) if name in row.seconds else "" for name in names)
        ratios = (
            f"{row.ratio(peer):.2f} of {peer} ({'misses ' * (row.ratio(peer) > goal)}{goal:g})"
            for peer, goal in row.goals.items()
        )
        lines.append([row.work, *times, ", ".join(ratios)])
    return table(["Seconds: median (least-most)", *names, "Ratio (goal)"], lines)
