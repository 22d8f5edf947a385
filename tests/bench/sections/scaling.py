"""Reads from two threads against one, in process."""
from driver.load import output_of
from driver.results import Metric, Row, Section
from driver.settings import Settings, progress

READS = Metric("Millions of reads a second", lower_is_better=False, baseline="1 thread",
               decimals=1)


def measure(settings: Settings, row: Row) -> None:
    for number in range(1, (settings.rounds or 3) + 1):
        for line in output_of([settings.tools / "readers"], all_cores=True).splitlines():
            progress(f"  round {number}  {line}")
            case, threads, rate = line.split()
            column = "1 thread" if threads == "1" else f"{threads} threads"
            row.record(READS, column, float(rate) / 1e6, case=case)
    for series in row.series:
        row.judge(f"{series.case} keys, two threads against one", series.ratio("2 threads"),
                  "at least", 1.8)


SECTION = Section("scaling", {"readers": measure})
