"""Draws the benchmark's results: plot.py RESULTS.json FOLDER."""
import math
import sys
from pathlib import Path

from matplotlib import rcParams, ticker  # type: ignore[import]
from matplotlib.figure import Figure  # type: ignore[import]

from driver.results import Metric, Row, read_rows
from driver.settings import BenchError
from sections.cpu import CASES, COST
from sections.hits import HIT_RATIO
from sections.memory import DENSITY

BLUE, ORANGE, GREEN, GREY, PALE = "#0072b2", "#e69f00", "#009e73", "#707070", "#c8c8c8"
BARS = {"memcached": GREY, "memcached, zlib": ORANGE, "pogocache": ORANGE, "larder, none": PALE,
        "larder": BLUE, "floor": PALE}
LINES = {"optimum": (PALE, "--"), "LRU": (GREY, "-"), "S3-FIFO": (GREEN, "-"),
         "Caffeine": (ORANGE, "-"), "larder": (BLUE, "-")}
STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False,
         "legend.frameon": False, "svg.hashsalt": "larder", "axes.titlesize": 10}


def bar_panels(rows: list[Row], metric: Metric, title: str, heading: str) -> Figure:
    """One panel a row, each with its own scale from zero. Whiskers span the rounds."""
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    names = [name for name in BARS if any(name in row[metric].samples for row in rows)]
    for axes, row in zip(figure.subplots(1, len(rows), sharey=True, squeeze=False)[0], rows):
        series = row[metric]
        for place, name in enumerate(names):
            if (middle := series.median(name)) is None:
                continue
            low, high = min(series.samples[name]), max(series.samples[name])
            axes.barh(place, middle, color=BARS[name])
            if low < high:
                axes.hlines(place, low, high, color="black", linewidth=0.8)
            axes.annotate(f"{middle:,.0f}", (high, place), (3, 0), textcoords="offset points",
                          va="center", fontweight="bold" if name == "larder" else "normal")
        axes.set(title=heading.format(row.label), xticks=[], xlim=(0, axes.get_xlim()[1] * 1.4),
                 ylim=(len(names) - 0.4, -0.6))
        axes.set_yticks(range(len(names)), names)
        axes.tick_params(left=False)
        axes.spines["bottom"].set_visible(False)
    return figure


def hit_panels(rows: list[Row]) -> Figure:
    lines = math.ceil(len(rows) / 3)
    figure = Figure(figsize=(9, 2.1 * lines + 0.8), layout="constrained")
    figure.suptitle("Hit ratio in percent (higher is better)\n\n", fontweight="bold")
    figure.supxlabel("capacity, in entries", fontsize=9)
    for place, row in enumerate(rows, 1):
        axes = figure.add_subplot(lines, 3, place, title=row.label, xscale="log")
        capacities = [int(series.case) for series in row.series]
        for name, (color, dashes) in LINES.items():
            axes.plot(capacities, [series.median(name) for series in row.series], dashes,
                      color=color, label=name, marker="o", markersize=3,
                      linewidth=2.2 if name == "larder" else 1.2)
        axes.set_xticks(capacities, [f"{capacity:,}" for capacity in capacities])
        axes.xaxis.set_minor_locator(ticker.NullLocator())
        axes.grid(axis="y", color="#eeeeee")
    figure.legend(handles=figure.axes[0].lines[::-1], ncols=len(LINES), loc="upper center",
                  bbox_to_anchor=(0.5, 1 - 0.25 / figure.get_figheight()))
    return figure


def rows_of(rows: list[Row], section: str, metric: Metric) -> list[Row]:
    found = [row for row in rows if row.section == section and row.label != "mean"
             and any(series.metric == metric for series in row.series)]
    if not found:
        raise BenchError(f"the results lack a section; run make bench ONLY={section}")
    return found


def with_floor(rows: list[Row]) -> list[Row]:
    """The other rows have one peer only, and would crowd the picture."""
    return [row for row in rows if row.label in CASES and "floor" in CASES[row.label].peers]


def compression_panels(rows: list[Row]) -> Figure:
    return bar_panels(rows_of(rows, "compression", DENSITY), DENSITY,
                      f"{DENSITY.title}, with compression (higher is better)", "{}")


def draw(rows: list[Row], folder: Path) -> None:
    rcParams.update(STYLE)
    figures = {
        "cpu-per-key": bar_panels(with_floor(rows_of(rows, "cpu", COST)), COST,
                                  "Server CPU per key, in nanoseconds (lower is better)", "{}"),
        "items-per-mib": bar_panels(rows_of(rows, "memory", DENSITY), DENSITY,
                                    f"{DENSITY.title} (higher is better)", "values of {} bytes"),
        "hit-ratio": hit_panels(rows_of(rows, "hits", HIT_RATIO)),
    }
    if any(row.section == "compression" for row in rows):
        figures["compression"] = compression_panels(rows)
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: plot.py RESULTS.json FOLDER")
    try:
        draw(read_rows(Path(sys.argv[1])), Path(sys.argv[2]))
    except BenchError as failure:
        sys.exit(f"plot: {failure}")
