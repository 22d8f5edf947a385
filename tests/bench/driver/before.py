"""Judges larder against the earlier build that BEFORE names.

The earlier build runs twice in every round, as two processes. They would score the same on a
perfect machine, so the root mean square of their differences is taken as the row's *noise*.
larder's result is the median, over the rounds, of its ratio to the first of them. That is *no
worse* if it falls short of 1 by no more than the noise. A target above 1 gets no such allowance.
"""
import math
from statistics import fmean, median

from .results import Metric, Row, Verdict
from .servers import BEFORE_AGAIN

NO_WORSE = 1
BUILDS = ("larder", "before", BEFORE_AGAIN)


def with_second_before(names: list[str]) -> list[str]:
    return [*names, BEFORE_AGAIN] if "before" in names else names


def judge_against_before(row: Row, what: str, metric: Metric, target: float) -> None:
    """Does nothing unless both builds took part."""
    series = row[metric]
    if not all(name in series.samples for name in BUILDS):
        return
    ours, its_own = (list(map(series.quotient, series.samples[name], series.samples["before"]))
                     for name in ("larder", BEFORE_AGAIN))
    shown = Metric(f"Ratio to the earlier build, in {what}", baseline="", decimals=3)
    for column, ratios in (("larder", ours), ("the earlier build against itself", its_own)):
        for ratio in ratios:
            row.record(shown, column, ratio)
    noise = math.sqrt(fmean((ratio - 1) ** 2 for ratio in its_own))
    least = 1 - noise if target == NO_WORSE else target
    wanted = "no worse" if target == NO_WORSE else f"at least {target:g}"
    row.verdicts.append(Verdict(
        f"{what}, ratio to the earlier build: {wanted}",
        f"{median(ours):.4g}; against itself {median(its_own):.4g}, noise {noise:.2%}",
        median(ours) >= least))
