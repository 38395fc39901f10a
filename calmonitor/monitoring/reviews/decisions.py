"""What each decision does. They are taken under the monitor's lock, so of two at once the second finds the first."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args

import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.monitoring.charting.update import restart_charts
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.epochs import begin_epoch
from calmonitor.monitoring.novelty import Novelty
from calmonitor.monitoring.recalibration.fit import keep
from calmonitor.monitoring.recalibration.reference_data import Labelled
from calmonitor.monitoring.recalibration.stored import CANT_TUNE, bases_for, fit_to
from calmonitor.monitoring.reviews import lifecycle, training_rows
from calmonitor.monitoring.reviews.next_steps import request_labels
from calmonitor.reports.calibration import fault_sentence
from calmonitor.reports.outside import CANT_ADD_A_CLASS
from calmonitor.reports.wording import counted
from calmonitor.state import epochs, notes, predictions, recalibrations, reviews
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow, NoteRow, ReviewRow
from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.recalibration.shrinkage import Shrinkage

_ROWS_COMPARED = 5000
# An ordinary refit, as to doubled odds, costs the earlier rows a point or two.
_NOTABLE_FALL = 0.05


def resolve(
    monitor: MonitorContext, review_id: int, decision: Decision, by: str | None = None, reason: str | None = None
) -> None:
    if decision not in get_args(Decision):
        raise InputError(f"{decision!r} is not a decision. Choose one of {', '.join(get_args(Decision))}.")
    with monitor.locked():
        lifecycle.fail_abandoned_retraining(monitor)
        with monitor.read() as connection:
            epoch = epochs.get(connection, lifecycle.undecided(monitor, connection, review_id).epoch_id)
        if decision != "dismiss":
            if epoch.closed_at is not None:
                raise InputError(
                    f"Review {review_id} is of epoch {epoch.number}, which has ended, so there is nothing to "
                    f"{decision}. Check the model now in use, then dismiss it."
                )
            # They start from the change point, which a crash may have left uncomputed.
            lifecycle.diagnose(monitor, review_id)
        with _requesting_what_lacks(monitor, by), monitor.commit() as connection:
            review = reviews.get(connection, review_id)
            # A refusal below takes this back with the rest of the commit.
            lifecycle.decide(monitor, connection, review, decision, by, reason)
            if decision == "recalibrate":
                _recalibrate(monitor, connection, review)
            elif decision == "retrain":
                _require_retrainable(monitor, connection, review)
            elif epoch.closed_at is None:
                restart_charts(connection, epoch)
        faults = review.findings.diagnosis.data_faults if review.findings and decision != "dismiss" else {}
        for fault in faults.values():
            monitor.listener.warn(f"{monitor.name}: what is learned from these rows may be wrong. {fault}")


@contextmanager
def _requesting_what_lacks(monitor: MonitorContext, by: str | None) -> Iterator[None]:
    """Under a budget no more labels may be due for a long time, so a step that lacks them asks for them.

    Only a person may go beyond `per_day`.
    """
    try:
        yield
    except training_rows.TooFewLabelsError as error:
        is_capped = by == lifecycle.AUTOMATIC and monitor.settings.labelling.per_day
        if is_capped or not (waiting := request_labels(monitor, error.more)):
            raise
        listed = f"`calmonitor to-label {monitor.name}` now lists {counted(waiting, 'request')}"
        raise InputError(f"{error} {listed}: answer them, run a pass, and try again.") from None


def retrain_if_configured(monitor: MonitorContext) -> None:
    """With `on_signal: retrain`, ask for one retraining a review, as soon as there are rows enough."""
    if monitor.settings.on_signal != "retrain":
        return
    with monitor.read() as connection:
        review = reviews.open_review(connection, monitor.id)
        if review is None or review.findings is None or reviews.latest_retraining(connection, review.id):
            return
    if review.findings.diagnosis.recommendation == "dismiss" or review.findings.diagnosis.doubts_labels:
        return
    try:
        resolve(monitor, review.id, "retrain", lifecycle.AUTOMATIC, "`on_signal` is retrain.")
    except InputError as error:
        monitor.listener.say(f"{monitor.name}: retraining waits. {error}")


def _recalibrate(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> None:
    """The new epoch starts empty, so the rows fitted on are not charted again."""
    in_use = _unchanged_recalibration(monitor, connection, review)
    epoch = epochs.get(connection, review.epoch_id)
    served, rows = recalibrations.as_served(connection, epoch), training_rows.rows_to_learn_from(connection, review)
    training_rows.require_enough(monitor, rows, training_rows.LEAST_ROWS, "recalibrate")
    assert review.findings
    later = review.findings.diagnosis.later
    if later and later.refit_leaves_out_climb:
        rows = training_rows.after_signal_if_enough(monitor, review, rows)
    outcomes = predictions.latest_outcomes_of(rows)
    novelty = Novelty(in_use.familiarity.source, predictions.novelty_of(rows)) if in_use.familiarity else None
    extras, weights = [row.extras for row in rows], predictions.weights_of(rows)
    data = Labelled(predictions.scores_of(rows), outcomes, extras, novelty=novelty, weights=weights)
    trust = later.trust_in_refit if later else 1.0
    origin, shrinkage = f"review {review.id}", None
    if trust < 1:
        origin += f", taken {trust:.0%} of the way from the fit before, as the change is not yet clear"
        shrinkage = Shrinkage(served.apply(data.scores), trust)
    stored = fit_to(monitor, in_use.model, data, origin=origin, can_be_tuned=in_use.can_be_tuned, shrinkage=shrinkage)
    earlier = training_rows.rows_before_change(connection, review, _ROWS_COMPARED)
    for warning in (
        *stored.warnings,
        *([fault_sentence(stored.fault, monitor.settings.publish_as)] if stored.fault else ()),
    ):
        monitor.listener.warn(f"{monitor.name}: {warning}")
    for harm in _harm_of(monitor, served, stored, earlier):
        monitor.listener.warn(f"{monitor.name}: {harm}")
        # Whoever decides in a browser sees no terminal.
        notes.put(connection, monitor.id, NoteRow("harmful_refit", harm), monitor.now())
    new = begin_epoch(monitor, connection, keep(monitor, connection, stored), f"recalibrated after review {review.id}")
    _hand_on(monitor, connection, epoch, new, review.findings.diagnosis)


def _hand_on(
    monitor: MonitorContext, connection: sa.Connection, old: EpochRow, new: EpochRow, found: Diagnosis
) -> None:
    """Give a refit's epoch what its few rows can't show: the model's first rates, and how much days differ."""
    new.progress.first_accuracy = (
        old.progress.first_accuracy
        or recalibrations.of_epoch(connection, old).accuracy(monitor.settings.threshold)
        or (found.accuracy.before if found.accuracy else None)
    )
    earlier, charts = (ChartSet.from_bytes(epochs.chart_state(connection, each.id)) for each in (old, new))
    new.progress.first_rates = earlier.baselines() | old.progress.first_rates
    new.progress.first_rates.pop("accuracy", None)
    charts.calibration.take_dependence_from(earlier.calibration)
    epochs.save_charts(connection, new.id, charts.to_bytes(), new.progress, 0)


def _harm_of(
    monitor: MonitorContext, old: StoredRecalibration, new: StoredRecalibration, rows: list[ChartedPrediction]
) -> Iterator[str]:
    """A fit to a broken camera's rows, or to a new kind's, is applied to ordinary inputs too, such as `rows`."""
    if len(rows) < training_rows.LEAST_ROWS // 2:
        return
    scores, outcomes = predictions.scores_of(rows), predictions.latest_outcomes_of(rows)
    threshold, weights = monitor.settings.threshold, predictions.weights_of(rows)
    before, after = (Accuracy.of(fit.apply(scores), outcomes, threshold, weights).right for fit in (old, new))
    if before - after >= _NOTABLE_FALL:
        way_back = " `calmonitor calibrate` goes back to the reference's fit." if monitor.settings.reference else ""
        yield (
            f"On the {len(rows):,} labelled rows before the change, the new fit is right {after:.1%} of the time, and "
            f"the old one {before:.1%}. It will harm such inputs if they still come, or come back.{way_back}"
        )


def _require_retrainable(monitor: MonitorContext, connection: sa.Connection, review: ReviewRow) -> None:
    """Refuses now what would fail in a flow run later."""
    if not monitor.settings.can_retrain:
        raise InputError(
            f"{monitor.name} has no `model` to fine-tune. Set `retrain.trainer` or `retrain.deployment` to your own. "
            f"Or retrain elsewhere, and then run `calmonitor review promote {monitor.name}`."
        )
    if not (_unchanged_recalibration(monitor, connection, review).can_be_tuned or monitor.settings.retrain.has_trainer):
        raise InputError(CANT_TUNE)
    if training_rows.is_of_outside_answers(review) and not monitor.settings.retrain.has_trainer:
        raise InputError(CANT_ADD_A_CLASS)
    training_rows.split_for_retraining(monitor, connection, review)


def _unchanged_recalibration(
    monitor: MonitorContext, connection: sa.Connection, review: ReviewRow
) -> StoredRecalibration:
    stored = recalibrations.of_epoch(connection, epochs.get(connection, review.epoch_id))
    if stored.basis not in bases_for(monitor, stored.model):
        raise InputError(
            f"The settings that give {monitor.name}'s scores their meaning have changed since this review opened. "
            "Change them back, or run a pass to start a new epoch."
        )
    return stored
