"""The comparison as a picture."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.results import Row

_COLOURS = {
    "abegate": "#0b6fb8",
    "smbclient": "#8a8a8a",
    "Ganesha": "#b0b0b0",
    "rclone": "#cfcfcf",
    "bare SMB": "#8a8a8a",
}


def draw(rows: list[Row], path: Path) -> None:
    """A panel for each row, since their times differ too much for one scale."""
    heights = [len(row.seconds) + 0.4 for row in rows]
    figure = Figure(figsize=(7, 0.26 * sum(heights) + 0.3 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), height_ratios=heights, squeeze=False)
    for row, (panel,) in zip(rows, panels, strict=True):
        names = [name for name in reversed(_COLOURS) if name in row.seconds]
        for name in names:
            middle, least, most = row.median(name), min(row.seconds[name]), max(row.seconds[name])
            whiskers = [[middle - least], [most - middle]]
            panel.barh(name, middle, xerr=whiskers, color=_COLOURS[name], ecolor="#333333")
            panel.annotate(f"{middle:.2f} s", (most, name), (4, -3), textcoords="offset points")
        panel.set_title(row.work, loc="left", fontsize=10, fontweight="bold")
        panel.set_xticks([])
        panel.margins(x=0.12)
        panel.tick_params(length=0)
        panel.spines[:].set_visible(False)
    figure.supxlabel("Median time, with the least and the most. Shorter is better.", fontsize=9)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "abegate"}):
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
