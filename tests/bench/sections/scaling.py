"""Two threads against one, in process: reading, and overwriting large values."""
from functools import partial

from driver.load import output_of
from driver.results import Metric, Row, Section
from driver.settings import Settings, progress

READS = Metric("Millions of reads a second", lower_is_better=False, baseline="1 thread",
               decimals=1)
WRITES = Metric("Millions of overwrites of 16 KiB values a second", lower_is_better=False,
                baseline="1 thread", decimals=3)


def measure(metric: Metric, target: float, settings: Settings, row: Row) -> None:
    """Each row has a program of the same name."""
    for number in range(1, (settings.rounds or 3) + 1):
        for line in output_of([settings.tools / row.label], all_cores=True).splitlines():
            progress(f"  round {number}  {line}")
            case, threads, rate = line.split()
            column = "1 thread" if threads == "1" else f"{threads} threads"
            row.record(metric, column, float(rate) / 1e6, case=case)
    for series in row.series:
        row.judge(f"{series.case} keys, two threads against one", series.ratio("2 threads"),
                  "at least", target)


SECTION = Section("scaling", {
    "readers": partial(measure, READS, 1.8),
    "writers": partial(measure, WRITES, 1.7),
})
