"""Results as Markdown."""
from collections.abc import Iterable, Sequence

from .results import Metric, Row, Series

LEGEND = ("A cell gives the median of its rounds. In brackets are its ratio to the baseline, "
          "where higher is always better, and the lowest and highest ratio of a single round.")


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    cells = [header, *lines]
    widths = [max(3, *map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def cell(series: Series, column: str) -> str:
    if column not in series.samples:
        return ""
    number = f"{{:,.{series.metric.decimals}f}}".format
    text = number(series.median(column))
    samples = series.samples[column]
    ratio = series.ratio(column)
    if ratio is None or column == series.metric.baseline:
        low, high = number(min(samples)), number(max(samples))
        return text if low == high else f"{text} ({low}–{high})"
    ratios = series.round_ratios(column)
    spread = f", {min(ratios):.2f}–{max(ratios):.2f}" if len(ratios) > 1 else ""
    return f"{text} ({ratio:.2f}×{spread})"


def metric_table(metric: Metric, rows: list[Row]) -> str:
    lines = [(f"{row.label} {series.case}".strip(), series)
             for row in rows for series in row.series if series.metric == metric]
    columns = list(dict.fromkeys(column for _, series in lines for column in series.samples))
    return f"{metric.title}:\n\n" + table(
        ["", *columns],
        ([label, *(cell(series, column) for column in columns)] for label, series in lines))


def targets_table(rows: list[Row]) -> list[str]:
    verdicts = [(row.name, verdict) for row in rows for verdict in row.verdicts]
    if not verdicts:
        return []
    lines = ([name, verdict.target, verdict.measured, "met" if verdict.met else "**missed**"]
             for name, verdict in verdicts)
    return ["### Targets", table(["Row", "Target", "Measured", ""], lines),
            f"{sum(verdict.met for _, verdict in verdicts)} of {len(verdicts)} targets met."]


def describe_settings(rows: list[Row]) -> list[str]:
    settings = dict.fromkeys(row.setting for row in rows)
    if len(settings) == 1:
        return list(settings)
    return [f"{', '.join(row.name for row in rows if row.setting == setting)}: {setting}"
            for setting in settings]


def render(rows: list[Row]) -> str:
    parts = [*describe_settings(rows), LEGEND]
    for section in dict.fromkeys(row.section for row in rows):
        members = [row for row in rows if row.section == section]
        metrics = dict.fromkeys(series.metric for row in members for series in row.series)
        parts += [f"### {section}", *(metric_table(metric, members) for metric in metrics)]
    return "\n\n".join(parts + targets_table(rows))
