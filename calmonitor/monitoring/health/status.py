"""How a monitor stands, from its state alone."""

from collections.abc import Container, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple, TypedDict

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.health import warnings
from calmonitor.monitoring.health.attention import notices
from calmonitor.monitoring.health.silence import Silence, find_silence
from calmonitor.monitoring.health.upkeep import AdaptationStatus, CostStatus, adaptation_status, cost_status
from calmonitor.monitoring.health.warnings import MonitorWarning, WarningKind
from calmonitor.monitoring.labelling.answers import lapse_seconds
from calmonitor.monitoring.reviews.review import verdict
from calmonitor.reports.accuracy import accuracy_around_change, accuracy_lately
from calmonitor.reports.calibration import fault_sentence
from calmonitor.reports.commands import naming
from calmonitor.reports.data import Notice
from calmonitor.reports.input_changes import NO_LABELS_NEEDED, NOT_CLEARED, UNSETTLED
from calmonitor.reports.wording import counted, iso_time
from calmonitor.state import (
    epochs,
    labels,
    monitors,
    notes,
    outbox,
    predictions,
    recalibrations,
    requests,
    reviews,
    sources,
)
from calmonitor.state.documents import InputState, Progress, WatchedInputs
from calmonitor.state.rows import EpochRow, MonitorRow, ReviewRow

State = Literal["not_started", "waiting", "in_control", "silent", "failing", "signal"]
ShownState = State | Literal["inputs_changed"]
_QUIET = ("waiting", "in_control")
_EXAMPLES = 3
_POOR_FIT_LEVEL = 0.05
# Counts stay, but a warning that stood all year would teach people to ignore warnings.
_WARN_SECONDS = 7 * 86_400
_FAR_AHEAD_SECONDS = 31 * 86_400
_SAID_BY_VERDICT: dict[State, WarningKind] = {"failing": "failed_pass", "silent": "silence"}


class ChartStatus(TypedDict):
    statistic: float
    limit: float
    signal_step: int | None


class AccuracyStatus(TypedDict):
    """Around an open review's change. With none, the latest rows beside the reference, or else the first rows."""

    before: float | None
    since: float
    summary: str


class InputStatus(TypedDict):
    state: InputState
    summary: str


def _inputs(progress: Progress | None = None) -> InputStatus:
    seen = (progress and progress.inputs) or WatchedInputs(0, 0)
    return InputStatus(state=seen.state, summary=seen.summary)


@dataclass(frozen=True)
class Status:
    """How a monitor stands. Counts are over all epochs, and `charts` are the current epoch's, by name."""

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
    charts: dict[str, ChartStatus]
    skipped: dict[str, int]
    clipped: int
    unmatched_labels: int
    changed_labels: int
    last_pass: str | None
    warnings: list[str] = field(default_factory=list)
    held: int = 0
    open_requests: int = 0
    accuracy: AccuracyStatus | None = None
    cost: CostStatus | None = None
    adaptation: AdaptationStatus | None = None
    inputs: InputStatus = field(default_factory=_inputs)

    @property
    def upkeep(self) -> list[str]:
        """The sentences of `cost` and `adaptation`."""
        return [each["summary"] for each in (self.cost, self.adaptation) if each]

    def to_dict(self) -> dict[str, Any]:
        """As `calmonitor status --json` gives it."""
        return asdict(self)


class Standing(NamedTuple):
    """A status, with what pages need beside it. Every page takes its state from here."""

    status: Status
    state: ShownState
    notices: list[Notice]


def status(monitor: MonitorContext) -> Status:
    return standing(monitor).status


def standing(monitor: MonitorContext, *, without: Container[WarningKind] = ()) -> Standing:
    """`without` has kinds of warning to leave out."""
    with monitor.read() as connection:
        row = monitors.get(connection, monitor.id)
        history = epochs.of_monitor(connection, monitor.id)
        epoch = history[-1] if history else None
        review = reviews.open_review(connection, monitor.id)
        progress, silence = epoch.progress if epoch else Progress(), find_silence(monitor, connection)
        held = sum(predictions.count_held(connection, each.id) for each in history)
        (state, sentence), inputs = _state(row, epoch, review, silence), _inputs(progress)
        if epoch and state in _QUIET and not progress.held_signal and monitor.settings.labelling.is_on_change_alone:
            # The inputs are all that it goes by.
            state = "waiting" if inputs["state"] == "unknown" else "in_control"
            sentence = inputs["summary"] + (f" {NO_LABELS_NEEDED}" if inputs["state"] == "steady" else "")
        elif inputs["state"] == "changed" and state in _QUIET:
            unsettled = (
                ""
                if monitor.settings.labelling.on_change
                else f"{NOT_CLEARED if epoch and epoch.charted else UNSETTLED} "
            )
            sentence = f"{inputs['summary']} {unsettled}{sentence}"
        if held and state in _QUIET:
            until = "label_wait has passed" if monitor.settings.label_wait else "their time point is complete"
            sentence += f" Held until {until}: {counted(held, 'labelled prediction')}."
        if epoch and epoch.design.picks and not review and (undrawn := requests.count_undrawn(connection, epoch.id)):
            sentence += f" Waiting until the daily budget allows more requests: {counted(undrawn, 'prediction')}."
        quarantined = sources.count_quarantined(connection, monitor.id)
        unmatched = labels.count_unmatched(connection, monitor.id)
        found = [
            *_health_warnings(row, epoch, silence),
            *(_fit_warnings(monitor, connection, row, epoch) if epoch else ()),
            *warnings.missing_cells(row.skipped or {}, sum(each.scored for each in history)),
            *_input_warnings(monitor, connection, quarantined, unmatched),
            *(_dated_ahead(monitor, connection, history) if held else ()),
            *(warnings.undelivered(entry) for entry in outbox.pending(connection, monitor.id) if entry.last_error),
        ]
        wanted = (each for each in found if each.kind not in without and each.kind != _SAID_BY_VERDICT.get(state))
        shown = list({each.text: each for each in wanted}.values())
        if len(monitor.project.names()) > 1:
            shown = [each._replace(text=naming(each.text, monitor.name)) for each in shown]
            sentence, inputs["summary"] = (naming(text, monitor.name) for text in (sentence, inputs["summary"]))
        skipped = dict(row.skipped or {})
        clipped = skipped.pop(monitors.CLIPPED, 0)
        current = Status(
            name=monitor.name,
            state=state,
            verdict=sentence,
            epoch=epoch.number if epoch else None,
            model_version=int(epoch.model_version) if epoch and epoch.model_version else None,
            scored=sum(each.scored for each in history),
            charted=sum(each.charted for each in history),
            awaiting_labels=sum(predictions.count_unlabelled(connection, each.id) for each in history),
            quarantined=quarantined,
            open_review=review.id if review else None,
            charts={
                name: ChartStatus(
                    statistic=point.value, limit=point.control_limit or 0.0, signal_step=progress.latched.get(name)
                )
                for name, point in progress.latest.items()
            },
            skipped=skipped,
            clipped=clipped,
            unmatched_labels=unmatched,
            changed_labels=labels.count_changes(connection, monitor.id),
            last_pass=None if row.last_pass_at is None else iso_time(row.last_pass_at),
            warnings=[each.text for each in shown],
            held=held,
            open_requests=requests.count_open(connection, monitor.id, monitor.now() - lapse_seconds(monitor.settings)),
            accuracy=_accuracy(epoch, review) if epoch else None,
            cost=cost_status(epoch) if epoch else None,
            adaptation=adaptation_status(connection, epoch) if epoch else None,
            inputs=inputs,
        )
    return Standing(current, shown_state(current), notices(shown))


def shown_state(current: Status) -> ShownState:
    """What pages and messages call the state. A monitor whose inputs have changed is not simply in control."""
    return "inputs_changed" if current.state in _QUIET and current.inputs["state"] == "changed" else current.state


def sentence_on_inputs(current: Status) -> list[str]:
    """Their summary, unless the verdict has it or there is nothing to tell."""
    is_told = current.inputs["state"] in ("unknown", "steady") or current.inputs["summary"] in current.verdict
    return [] if is_told else [current.inputs["summary"]]


def _accuracy(epoch: EpochRow, review: ReviewRow | None) -> AccuracyStatus | None:
    if review and review.epoch_id == epoch.id and review.findings and (change := review.findings.diagnosis.accuracy):
        summary = accuracy_around_change(change)
    elif epoch.observations and (change := epoch.observations.accuracy):
        summary = accuracy_lately(change)
    else:
        return None
    return AccuracyStatus(
        before=change.before.right if change.before else None, since=change.since.right, summary=summary
    )


def _state(
    row: MonitorRow, epoch: EpochRow | None, review: ReviewRow | None, silence: Silence | None
) -> tuple[State, str]:
    if review:
        return "signal", verdict(review)
    if row.last_error:
        return "failing", warnings.failed_pass(row.last_error).text
    if epoch is None:
        return "not_started", "No pass has run yet."
    if silence:
        return "silent", warnings.silence(*silence).text
    if not epoch.charted:
        return "waiting", "This epoch has no labelled predictions on its charts yet."
    unit = "labelled prediction" if epoch.design.picks else "prediction"
    if held := epoch.progress.held_signal:
        return "in_control", (
            f"The chart {held.signal.name} signalled at step {held.signal.step:,}. It opens a review if more labels "
            "show a fault that `adapt` can't fix."
        )
    if restarts := epoch.progress.restarts:
        since = f" in {counted(rows, unit)}" if (rows := epoch.charted - restarts[-1]) else ""
        absorbed = f" `adapt` has absorbed {counted(count, 'signal')}." if (count := epoch.progress.absorbed) else ""
        return "in_control", f"No signal{since} since the charts were restarted.{absorbed}"
    return "in_control", f"No signal in {counted(epoch.charted, unit)}."


def _health_warnings(row: MonitorRow, epoch: EpochRow | None, silence: Silence | None) -> Iterator[MonitorWarning]:
    if row.last_error:
        yield warnings.failed_pass(row.last_error)
    if silence:
        yield warnings.silence(*silence)
    if epoch is None:
        return
    yield from (MonitorWarning("chart_note", text) for text in epoch.progress.notes)
    if epoch.progress.seems_sorted:
        yield warnings.SORTED_ROWS
    if epoch.observations:
        yield from (MonitorWarning("early_warning", text) for text in epoch.observations.warnings)


def _fit_warnings(
    monitor: MonitorContext, connection: sa.Connection, row: MonitorRow, epoch: EpochRow
) -> Iterator[MonitorWarning]:
    """What is wrong with the fit, and what a new fit or a new epoch would do better. Neither is made unasked."""
    stored, has_zeros = recalibrations.of_epoch(connection, epoch), bool((row.skipped or {}).get(monitors.CLIPPED))
    # A family that doesn't fit was either chosen on purpose, or is warned of below.
    if stored.fault and (stored.fault != "misfit" or monitor.settings.publish_as):
        yield MonitorWarning("unusable_fit", fault_sentence(stored.fault, monitor.settings.publish_as))
    if stored.fit is None:
        if has_zeros and not epoch.progress.allows_for_rounding and epoch.design.charts.limits == "allow_for_error":
            yield warnings.ROUNDING_NOT_ALLOWED_FOR
    elif monitor.settings.recalibration == "auto" and not stored.fit.is_flexible:
        misfit = stored.assessment is not None and stored.assessment.after.p_value < _POOR_FIT_LEVEL
        if has_zeros or misfit:
            yield warnings.POOR_OLD_FIT


def _input_warnings(
    monitor: MonitorContext, connection: sa.Connection, quarantined: int, unmatched: int
) -> Iterator[MonitorWarning]:
    since = monitor.now() - _WARN_SECONDS
    if set_aside := sources.quarantined_since(connection, monitor.id, since, _EXAMPLES):
        yield from warnings.quarantined(
            set_aside, sources.count_quarantined(connection, monitor.id, since), quarantined
        )
    if examples := labels.unmatched_since(connection, monitor.id, since, _EXAMPLES):
        epoch, named = (
            epochs.current(connection, monitor.id),
            [(r, sources.get(connection, r.source_id)) for r in examples],
        )
        latest = predictions.latest(connection, epoch, 1) if epoch else []
        yield warnings.unmatched_labels(named, unmatched, latest[0].key if latest else None)
    yield from (MonitorWarning("note", note.text) for note in notes.since(connection, monitor.id, since))
    if changed := labels.count_changes(connection, monitor.id, since):
        yield warnings.changed_labels(changed)


def _dated_ahead(
    monitor: MonitorContext, connection: sa.Connection, history: list[EpochRow]
) -> Iterator[MonitorWarning]:
    far = monitor.now() + _FAR_AHEAD_SECONDS
    if rows := sum(predictions.count_held(connection, epoch.id, made_after=far) for epoch in history):
        yield warnings.dated_ahead(rows)
