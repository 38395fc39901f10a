"""Whether the charts of accuracy, recall and precision suit a model, in words."""

from collections.abc import Callable, Iterator

import numpy as np

from calmonitor.stats.accuracy import COUNTED_ROWS, RATES, TOP_ANSWER_THRESHOLD, rate_of
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.evidence.error_rate import FIRST_SCARCE_ROWS
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import accuracy_of
from calmonitor.stats.recalibration.interface import Fit

_RARE = 0.15  # The share of events under which accuracy is mostly that of the other rows.


def doubts(
    scores: Floats, outcomes: Integers, design: ChartDesign, named: Callable[[str], str] = "`{}`".format
) -> Iterator[str]:
    """Where the design's charts of a drop would say little, going by healthy rows. `named` spells a setting."""
    for rate in RATES:
        if not (drop := design.drops.get(rate)):
            continue
        found, setting = rate_of(rate, scores, outcomes, design.threshold, None), named(f"{rate}_drop")
        at = f"{named('threshold')} {design.threshold:g}"
        right, commonest = found.right if found else 0, np.bincount(outcomes).max() / len(outcomes)
        if rate == "accuracy" and right <= drop:
            yield f"Accuracy is only {right:.1%}, so it can't fall by {setting}, which is {drop:.0%}. Lower that."
        elif rate == "accuracy" and right - commonest <= drop and design.threshold != TOP_ANSWER_THRESHOLD:
            others = f", or use {named('recall_drop')} and {named('precision_drop')}" if scores.ndim == 1 else ""
            yield (
                f"Accuracy means little here: the model is right {right:.1%} of the time, and always giving the "
                f"commonest outcome would be right {commonest:.1%}. So the model could fail without {setting} seeing "
                f"it, and a change in how common the outcomes are could signal. Leave it out{others}."
            )
        elif rate != "accuracy" and (rows := found.rows if found else 0) < FIRST_SCARCE_ROWS:
            yield (
                f"{setting} needs {FIRST_SCARCE_ROWS} {COUNTED_ROWS[rate]} to compare with, and at {at} these rows "
                f"have {rows}. Its chart starts only once later rows have made up the number."
            )
        elif rate != "accuracy" and right <= drop:
            yield f"At {at}, {rate} is only {right:.1%}, so it can't fall by {setting}. Try another threshold."


def suggestion(fit: Fit | None, design: ChartDesign, threshold: float) -> str | None:
    """For a rare event that has no chart of a drop: which to add."""
    if not fit or design.drops or design.classes:
        return None
    if (share := fit.sample.events.sum() / fit.sample.counts.sum()) >= _RARE:
        return None
    recall, precision = accuracy_of(fit, threshold, "recall"), accuracy_of(fit, threshold, "precision")
    now = f"recall is {recall.right:.0%} and precision {precision.right:.0%}" if precision.rows else "none is predicted"
    return (
        f"The event is rare ({share:.1%}), so accuracy says little. At `threshold` {threshold:g}, {now}. To be told "
        "of a fall, set `threshold` to the probability that you act on, and `recall_drop` or `precision_drop`."
    )
