"""A monitor's warnings. Each has a kind, which is what code goes by, and is worded here.

The statistics word their own notes and warnings, beside the thresholds that they explain, and those are passed on.
Early warnings are plain text here, as they are stored so. `status` gives them their kind.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from calmonitor.reports.wording import counted, format_time
from calmonitor.state.rows import OutboxEntry, OutboxKind, QuarantineRow, SourceRow, UnmatchedLabelRow

WarningKind = Literal[
    "failed_pass",
    "silence",
    "chart_note",
    "sorted_rows",
    "unusable_fit",
    "outdated",
    "early_warning",
    "note",
    "dated_ahead",
    "quarantine",
    "unmatched_labels",
    "changed_labels",
    # A delivery of this kind has failed.
    OutboxKind,
]
Input = Literal["batches", "labels"]

_SILENCES: dict[Input, str] = {
    "batches": "No new predictions have arrived",
    "labels": "Predictions keep arriving, but no labels have come in time",
}
_UNDELIVERED: dict[OutboxKind, str] = {
    "diagnose": "The review could not be diagnosed",
    "store_recalibration": "The recalibration is not in MLflow yet",
    "publish_epoch": "MLflow is not up to date",
    "publish_review": "The review's report is not in MLflow yet",
    "publish_model": "The calibrated model is not published",
    "notify": "A notification is undelivered",
    "event": "A Prefect event is undelivered",
    "retrain": "The retraining has not been started",
}


class MonitorWarning(NamedTuple):
    kind: WarningKind
    text: str
    heading: str | None = None
    """One line for it and the others of its kind."""


SORTED_ROWS = MonitorWarning(
    "sorted_rows",
    "Predictions with no time seem to arrive sorted by outcome, within files or batches or across them. That alone can "
    "make a healthy model signal. Give them times, or deliver them in the order they were made.",
)


POOR_OLD_FIT = MonitorWarning(
    "outdated",
    "The stored recalibration is a straight line, which doesn't suit this model's probabilities, so false alarms are "
    "more common than promised. Run `calmonitor calibrate`: it now fits a curve that can bend.",
)
ROUNDING_NOT_ALLOWED_FOR = MonitorWarning(
    "outdated",
    "Some probabilities are exactly 0 or 1, probably through rounding. This epoch takes them as certain, so one miss "
    "can signal. The next epoch will allow for rounding; `calmonitor review promote` starts one now.",
)


def failed_pass(error: str) -> MonitorWarning:
    return MonitorWarning("failed_pass", f"The last pass failed: {error}")


def failed_passes(since: float, error: str | None) -> MonitorWarning:
    return MonitorWarning("failed_pass", f"Every pass since {format_time(since)} has failed: {error}")


def silence(stopped: Input, since: float) -> MonitorWarning:
    text = f"{_SILENCES[stopped]} since {format_time(since)}, so calibration is not being checked."
    return MonitorWarning("silence", text)


def missing_segments(column: str) -> str:
    return f"`segment_by` is {column}, but the latest rows have no such column, so no segment is being charted."


def missing_groups(group_by: str) -> str:
    return f"`group_by` is {group_by}, but the latest rows have none, so each is charted as if it were independent."


def no_new_groups(group_by: str, rows: int) -> str:
    return (
        f"The latest {rows:,} rows all belong to groups that were met before, so calibration is not "
        f"being checked. If the same values of {group_by} keep coming, group by something that ends, such as a visit."
    )


def frequent_false_alarms(every: float, per_day: float, a_month: float) -> str:
    return (
        f"At about {per_day:,.0f} predictions a day, one false alarm in {every:,.0f} comes to {a_month:,.1f} a month. "
        "Give `false_alarm_every` as a time, such as 1y."
    )


def missing_novelty(column: str, missing: int, rows: int) -> str:
    return f"{missing:,} of the latest {rows:,} predictions have no novelty ({column}), and are taken to be familiar."


def lapsed_requests(lapsed: int, made: int) -> str:
    return (
        f"{lapsed:,} of {made:,} recent requests for labels lapsed with no answer. If labellers skip the hard ones, "
        "the charts are misled. Ask for fewer, or allow longer with label_wait."
    )


def unsure_answers(unsure: int, answered: int) -> str:
    return (
        f"{unsure:,} of {answered:,} recent answers were `unsure`. They are on no chart, so the model may be doing "
        "worse than it seems. If the inputs can't be made out, check the camera or the pipeline."
    )


def unsettled_labels(rows: int) -> str:
    return (
        f"{rows:,} requested rows have labels that came along with labels nobody asked for, so they are not charted "
        "yet. Answer the other requests too, or give the answers in a table of their own."
    )


def quarantined(examples: Sequence[QuarantineRow], this_week: int, total: int) -> list[MonitorWarning]:
    texts = [f"Quarantined: {each.item}. {each.reason}" for each in examples]
    if more := total - len(examples):
        texts.append(f"And {more:,} more in quarantine. `calmonitor export` lists them all.")
    example = f"{examples[0].item}. {examples[0].reason}"
    heading = f"Quarantined in the last week, and so not checked: {this_week:,}, such as {example}"
    return [MonitorWarning("quarantine", text, heading) for text in texts]


def missing_cells(skipped: Mapping[str, int], scored: int) -> list[MonitorWarning]:
    """A few such rows are ordinary, and only counted."""
    many = [
        (why, skipped[why])
        for why in ("missing prediction", "missing id")
        if skipped.get(why, 0) >= max(100, scored / 10)
    ]
    return [
        MonitorWarning("note", f"{rows:,} rows were skipped for a {why}, beside {scored:,} taken in.")
        for why, rows in many
    ]


def _ambiguity(key: str) -> str:
    from calmonitor.inputs.tables.values.numbers import plain_number  # It brings Arrow, which `status` can do without.

    if plain_number(key):
        return " (several ids are this number: spell it as its prediction does)"
    return " (several images have this name: give its path)"


def unmatched_labels(
    examples: Sequence[tuple[UnmatchedLabelRow, SourceRow]], total: int, an_id: str | None
) -> MonitorWarning:
    """`an_id` is of a prediction, to compare theirs with."""
    named = ", ".join(
        f"{label.key} in {source.path}" + (_ambiguity(label.key) if label.ambiguous else "")
        for label, source in examples
    )
    rows = counted(total, "label") if all(label.outcome != -1 for label, _ in examples) else counted(total, "row")
    other_side = f" A prediction's id is {an_id}." if an_id and total > 1 else ""
    return MonitorWarning("unmatched_labels", f"No prediction matches {rows} so far, such as {named}.{other_side}")


def dated_ahead(rows: int) -> MonitorWarning:
    text = f"Held, and dated more than a month from now: {counted(rows, 'labelled prediction')}. Check the years."
    return MonitorWarning("dated_ahead", text)


def changed_labels(count: int) -> MonitorWarning:
    text = f"{counted(count, 'label')} changed in the last week. Steps already charted keep the first label."
    return MonitorWarning("changed_labels", text)


def undelivered(entry: OutboxEntry) -> MonitorWarning:
    return MonitorWarning(entry.kind, f"{_UNDELIVERED[entry.kind]}: {entry.last_error}")
