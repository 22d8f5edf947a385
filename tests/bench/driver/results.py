"""What was measured, how it stands against its targets, and the file that keeps it."""
import json
import operator
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from .settings import BenchError, Settings

RELATIONS: dict[str, Callable[[float, float], bool]] = {
    "at least": operator.ge, "at most": operator.le, "under": operator.lt, "exactly": operator.eq,
}


@dataclass(frozen=True)
class Metric:
    """One table of the report. Ratios to the baseline are turned so that higher is better."""
    title: str
    lower_is_better: bool = True
    baseline: str = "memcached"
    decimals: int = 0


@dataclass
class Verdict:
    target: str
    measured: str
    met: bool


@dataclass
class Series:
    """One line of a table: each column's samples, one a round."""
    metric: Metric
    case: str = ""  # tells apart the lines of a row that has several in one table
    samples: dict[str, list[float]] = field(default_factory=dict)

    def median(self, column: str) -> float | None:
        return median(self.samples[column]) if column in self.samples else None

    def quotient(self, ours: float, theirs: float) -> float:
        above, below = (theirs, ours) if self.metric.lower_is_better else (ours, theirs)
        if not below:
            return float("inf") if above else 1
        return above / below

    def ratio(self, column: str, baseline: str = "") -> float | None:
        """Of the medians."""
        ours, theirs = self.median(column), self.median(baseline or self.metric.baseline)
        return None if ours is None or theirs is None else self.quotient(ours, theirs)

    def round_ratios(self, column: str) -> list[float]:
        return list(map(self.quotient, self.samples[column], self.samples[self.metric.baseline]))


@dataclass
class Row:
    """The smallest thing that can be run alone. Its name is SECTION/ROW."""
    name: str
    setting: str = ""  # the hardware and versions that it was measured with
    series: list[Series] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)

    @property
    def section(self) -> str:
        return self.name.partition("/")[0]

    @property
    def label(self) -> str:
        return self.name.partition("/")[2]

    def find(self, metric: Metric, case: str) -> Series:
        """Empty if nothing was recorded."""
        return next((series for series in self.series
                     if (series.metric, series.case) == (metric, case)), Series(metric, case))

    def __getitem__(self, metric: Metric) -> Series:
        return self.find(metric, "")

    def record(self, metric: Metric, column: str, value: float, case: str = "") -> None:
        series = self.find(metric, case)
        if not series.samples:
            self.series.append(series)
        series.samples.setdefault(column, []).append(value)

    def judge(self, what: str, measured: float | None, relation: str, bound: float) -> None:
        """`measured` is None, and there is no verdict, if a server it needs took no part."""
        if measured is not None:
            self.verdicts.append(Verdict(f"{what}: {relation} {bound:g}", f"{measured:.4g}",
                                         RELATIONS[relation](measured, bound)))

    def judge_ratio(self, what: str, metric: Metric, bound: float = 1) -> None:
        self.judge(f"{what}, ratio to {metric.baseline}", self[metric].ratio("larder"),
                   "at least", bound)


Measure = Callable[[Settings, Row], None]


@dataclass(frozen=True)
class Section:
    name: str
    rows: dict[str, Measure]
    # Fills the row "mean" from the others, in a run that measured them all.
    summarize: Callable[[list[Row], Row], None] | None = None
    by_default: bool = True


def read_rows(path: Path) -> list[Row]:
    try:
        return [Row(row["name"], row["setting"],
                    [Series(Metric(**series["metric"]), series["case"], series["samples"])
                     for series in row["series"]],
                    [Verdict(**verdict) for verdict in row["verdicts"]])
                for row in json.loads(path.read_text())]
    except FileNotFoundError as error:
        raise BenchError(f"there are no results in {path}; run make bench first") from error
    except (ValueError, KeyError, TypeError) as error:
        raise BenchError(f"{path} does not hold results ({error!r}); move it away") from error


def merge_rows(path: Path, rows: list[Row]) -> None:
    """Replaces the rows of the same name, and keeps the others."""
    merged = {row.name: row for row in [*(read_rows(path) if path.exists() else []), *rows]}
    draft = path.with_suffix(".tmp")
    draft.write_text(json.dumps([asdict(row) for row in merged.values()], indent=1) + "\n")
    draft.replace(path)
