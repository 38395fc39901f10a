"""How a monitor stands, from its state alone."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health.early_warnings import silences
from calmonitor.monitoring.intake.reading import CLIPPED
from calmonitor.monitoring.progress import Progress
from calmonitor.monitoring.reviews.diagnose import verdict
from calmonitor.reports.wording import counted
from calmonitor.state import epochs, labels, monitors, outbox, predictions, reviews, sources
from calmonitor.state.sql import Record

State = Literal["not_started", "waiting", "in_control", "silent", "failing", "signal"]
_EXAMPLES = 3
# Counts stay, but a warning that stood all year would teach people to ignore warnings.
_WARN_SECONDS = 7 * 86_400
_SORTED = (
    "Predictions with no time seem to arrive sorted by outcome, within files or batches or across them. That alone can "
    "make a healthy model signal. Give them times, or deliver them in the order they were made."
)
_OWED = {
    "diagnose": "The review could not be diagnosed",
    "store_recalibration": "The recalibration is not in MLflow yet",
    "publish_epoch": "MLflow is not up to date",
    "publish_review": "The review's report is not in MLflow yet",
    "notify": "A notification is undelivered",
    "event": "A Prefect event is undelivered",
    "retrain": "The retraining has not been started",
}


@dataclass(frozen=True)
class Status:
    """Counts are over all epochs. `charts` maps each of the current epoch's to its statistic, limit and signal_step."""

    name: str
    state: State
    verdict: str
    epoch: int | None
    model_version: int | None
    scored: int
    charted: int
    awaiting_labels: int
    quarantined: int
    open_review: int | None
    charts: dict[str, dict[str, float | None]]
    skipped: dict[str, int]
    clipped: int
    unmatched_labels: int
    changed_labels: int
    last_pass: str | None
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def status(monitor: MonitorContext) -> Status:
    with monitor.read() as connection:
        record = monitors.get(connection, monitor.id)
        history = epochs.of_monitor(connection, monitor.id)
        epoch = history[-1] if history else None
        review = reviews.open_review(connection, monitor.id)
        progress = Progress.from_dict(epoch.progress) if epoch else Progress()
        silent = list(silences(monitor, connection).values())
        state, sentence = _state(record, epoch, review, silent)
        counts = {
            "quarantined": sources.count_quarantined(connection, monitor.id),
            "unmatched_labels": labels.count_unmatched(connection, monitor.id),
            "changed_labels": labels.count_changes(connection, monitor.id),
        }
        warnings = [
            *([f"The last pass failed: {record.last_error}"] if record.last_error else []),
            *silent,
            *progress.notes,
            *([_SORTED] if progress.seems_sorted else []),
            *((epoch and epoch.observations) or {}).get("warnings", ()),
            *_input_warnings(connection, record, monitor.now() - _WARN_SECONDS, counts),
            *(f"{_OWED[e.kind]}: {e.last_error}" for e in outbox.pending(connection, monitor.id) if e.last_error),
        ]
        return Status(
            name=monitor.name,
            state=state,
            verdict=sentence,
            epoch=epoch.number if epoch else None,
            model_version=int(epoch.model_version) if epoch and epoch.model_version else None,
            scored=sum(each.scored for each in history),
            charted=sum(each.charted for each in history),
            awaiting_labels=sum(predictions.count_unlabelled(connection, each.id) for each in history),
            open_review=review.id if review else None,
            charts={
                name: {
                    "statistic": point.value,
                    "limit": point.control_limit,
                    "signal_step": progress.latched.get(name),
                }
                for name, point in progress.latest.items()
            },
            skipped={reason: rows for reason, rows in (record.skipped or {}).items() if reason != CLIPPED},
            clipped=(record.skipped or {}).get(CLIPPED, 0),
            last_pass=iso_time(record.last_pass_at),
            warnings=[warning for warning in dict.fromkeys(warnings) if warning != sentence],
            **counts,
        )


def iso_time(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)).isoformat(timespec="seconds")


def _state(record: Record, epoch: Record | None, review: Record | None, silent: list[str]) -> tuple[State, str]:
    if review:
        return "signal", verdict(review)
    if record.last_error:
        return "failing", f"The last pass failed: {record.last_error}"
    if epoch is None:
        return "not_started", "No pass has run yet."
    if silent:
        return "silent", silent[0]
    if not epoch.charted:
        return "waiting", "This epoch has no labelled predictions on its charts yet."
    restarts = epoch.progress["restarts"]
    if restarts:
        return (
            "in_control",
            f"No signal in {counted(epoch.charted - restarts[-1], 'prediction')} since the charts were restarted.",
        )
    return "in_control", f"No signal in {counted(epoch.charted, 'prediction')}."


def _input_warnings(connection: sa.Connection, record: Record, since: float, counts: dict[str, int]) -> list[str]:
    recent = sources.quarantined_since(connection, record.id, since, _EXAMPLES)
    warnings = [f"Quarantined: {item.item}. {item.reason}" for item in recent]
    if recent and (more := counts["quarantined"] - len(recent)):
        warnings.append(f"And {more:,} more in quarantine. `calmonitor export` lists them all.")
    if unmatched := labels.unmatched_since(connection, record.id, since, _EXAMPLES):
        examples = ", ".join(
            f"{label.key} in {label.path}"
            + (" (several images have this name: give its path)" if label.ambiguous else "")
            for label in unmatched
        )
        warnings.append(
            f"No prediction matches {counted(counts['unmatched_labels'], 'label')} so far, such as {examples}."
        )
    if changed_labels := labels.count_changes(connection, record.id, since):
        warnings.append(
            f"{counted(changed_labels, 'label')} changed in the last week. Steps already charted keep the first label."
        )
    return warnings
