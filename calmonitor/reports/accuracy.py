"""Accuracy, recall and precision before and since, in words."""

from calmonitor.reports.wording import counted
from calmonitor.stats.accuracy import COUNTED_ROWS, Accuracy, AccuracyChange
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.reliability import share_interval

_FALLS = {"honest": " So it is worse but honest.", "miscalibrated": " So it is worse, and miscalibrated too."}


def accuracy_lately(change: AccuracyChange) -> str:
    """Of a stream with no known change point."""
    latest = f"{_share(change.since)} in the latest {counted(change.since.rows, 'labelled prediction')}"
    if change.before is None:
        return latest
    start = "on the reference, recalibrated" if change.from_reference else f"in the first {change.before.rows:,}"
    fall = ", which is clearly lower" if change.has_clearly_fallen else ""
    return f"{change.before.right:.1%} {start}, and {latest}{fall}"


def accuracy_around_change(change: AccuracyChange) -> str:
    where = "" if change.segment is None else f"in segment {change.segment}, "
    if change.before is None:
        return f"{where}{_share(change.since)} since the change"
    if change.from_reference:
        start = "at the start" if where or change.rate != "accuracy" else "on the reference"
        return f"{where}{change.before.right:.1%} {start}, and {_share(change.since)} since the change"
    return f"{where}{change.before.right:.1%} before the change, and {_share(change.since)} since"


def accuracy_since_change(diagnosis: Diagnosis) -> str:
    """Of the rate that signalled, if that is recall or precision."""
    if change := diagnosis.event_rate:
        rows = f"{change.since.rows:,} {COUNTED_ROWS[change.rate]}"
        return f"The model's {change.rate}: {accuracy_around_change(change)}, on {rows}."
    assert diagnosis.accuracy
    promised = f"where its probabilities promised {diagnosis.accuracy.since.implied:.1%}"
    verdict = _FALLS.get(diagnosis.fall or "", "")
    return f"The model's accuracy: {accuracy_around_change(diagnosis.accuracy)}, {promised}.{verdict}"


def _share(accuracy: Accuracy) -> str:
    """Picked rows are worth fewer than their number suggests, so their interval is given."""
    if accuracy.independent_rows > accuracy.rows - 0.5:
        return f"{accuracy.right:.1%}"
    low, high = share_interval(accuracy.right * accuracy.independent_rows, accuracy.independent_rows)
    return f"{accuracy.right:.1%} (weighted to the whole stream; probably {low:.0%} to {high:.0%})"
