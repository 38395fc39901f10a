"""Diagnosing a review's signal from the stored rows around it."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.label_bias import uneven_answers
from calmonitor.monitoring.recalibration.stored import CANT_TUNE
from calmonitor.monitoring.reviews.data_faults import data_faults
from calmonitor.monitoring.reviews.outside_answers import gather_outside
from calmonitor.monitoring.reviews.second_labels import with_second_labels
from calmonitor.monitoring.reviews.signal_stream import SignalStream, labelled_rows
from calmonitor.monitoring.reviews.training_rows import LEAST_ROWS, labels_for_one, shortfall, weighable
from calmonitor.monitoring.reviews.unfamiliar_inputs import evidence_of_novelty, gallery
from calmonitor.monitoring.step_names import moments
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.data import Change, Example
from calmonitor.reports.findings import headline
from calmonitor.state import epochs, labels, predictions, recalibrations, reviews
from calmonitor.state.documents import Gallery, ReviewFindings, StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow, ReviewRow
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.diagnosis import Facts
from calmonitor.stats.diagnosis.facts.changed_inputs import ChangedInputs
from calmonitor.stats.diagnosis.gather import Gathered, Reference, Stretch, gather_facts, with_novelty
from calmonitor.stats.diagnosis.signals import last_step_to_diagnose, steps_to_diagnose
from calmonitor.stats.outside import OTHER_NAME, OUTSIDE_CHART
from calmonitor.stats.picking import CHECK_REASONS

# A change point is seldom known more closely than this, and changes often come with a new batch.
_NEAR_A_BATCHS_END = 25


def new_findings(monitor: MonitorContext, review: ReviewRow) -> ReviewFindings | None:
    """Diagnose a review afresh. None if its findings are final, or nothing that they rest on has changed."""
    if review.findings and review.closed_at:
        return None
    with monitor.read() as connection:
        epoch = epochs.get(connection, review.epoch_id)
        steps = steps_to_diagnose(epoch.design.charts, review.step, epoch.charted, epoch.progress.restarts)
        last, corrections = review.findings, labels.count_given_again(connection, monitor.id, review.opened_at)
        checked = last and last.diagnosis.changed_inputs
        is_current = not checked or checked.have_gone_back == _have_gone_back(epoch)
        if last and is_current and (last.through_step, last.corrections) == (steps[-1], corrections):
            return None
        rows = predictions.answers(connection, epoch.id, steps[0], steps[-1])
        stored = recalibrations.as_charted(connection, epoch)
        charts = ChartSet.from_bytes(epochs.chart_state(connection, epoch.id))
    # A class that the model lacks comes before whatever else has signalled, as it may well be the cause.
    outside_at, known = epoch.progress.latched.get(OUTSIDE_CHART), predictions.with_outcomes(rows)
    if (
        review.chart == OUTSIDE_CHART
        or (outside_at and outside_at <= steps[-1])
        or not known
        or known[0].step > review.step
    ):
        signal_index = _index_of(outside_at or review.step, rows)
        found, shown = gather_outside(epoch, stored, rows, signal_index), None
    else:
        rows, signal_index = known, _index_of(review.step, known)
        found, shown = _gather(monitor, review, epoch, stored, charts, rows)
    has_ended = epoch.closed_at is not None and epoch.closed_at <= review.opened_at
    diagnosis = decide(replace(found.facts, ended_epoch=epoch.number if has_ended else None, holds_up_a_monitor=True))

    def example(index: int) -> Example:
        row, weight = rows[index], float(found.weights[index])
        score, label = (
            stored.apply(predictions.scores_of([row]))[0],
            row.label if row.latest_outcome == row.outcome else None,
        )
        label = label or (OTHER_NAME if row.outcome < 0 else None)
        return Example.of(
            row.key, score, row.outcome, weight, classes=charts.design.classes, event=stored.event, label=label
        )

    changed, earliest, latest = rows[found.change], rows[found.earliest], rows[found.latest]
    just_after = rows[min(found.change + _NEAR_A_BATCHS_END, signal_index)]
    named = moments(monitor, epoch.id, [row.step for row in (changed, just_after, earliest, latest)])
    since = f"{named[changed.step].or_else(named[just_after.step])} (step {changed.step:,})"
    when = str(named[earliest.step]), str(named[latest.step])
    segment = None if diagnosis.outside else review.segment
    verdict = headline(charts.charts.get(found.chart), diagnosis, since, segment, stored.event, review.chart)
    return ReviewFindings(
        headline=f"Late labels for epoch {epoch.number}, which has ended: {verdict}" if has_ended else verdict,
        diagnosis=diagnosis,
        change=Change(changed.step, (earliest.step, latest.step), None if when[0] == when[1] else when),
        changed_at=changed.timestamp,
        first_changed=changed.key,
        examples=[example(index) for index in found.heaviest],
        through_step=steps[-1],
        corrections=corrections,
        gallery=shown,
    )


def _gather(
    monitor: MonitorContext,
    review: ReviewRow,
    epoch: EpochRow,
    stored: StoredRecalibration,
    charts: ChartSet,
    rows: list[ChartedPrediction],
) -> tuple[Gathered, Gallery | None]:
    """The facts about a signal among these rows, which all have an outcome, and any images to show."""
    extras = [row.extras or {} for row in rows]
    columns = dict.fromkeys(name for values in extras for name in values)
    stretch = Stretch(
        labelled_rows(stored, rows),
        signal_index=_index_of(review.step, rows),
        extras={name: [values.get(name) for values in extras] for name in columns},
        segments=segments_of(extras, epoch.design.segment_by) or (),
        pick_weights=predictions.weights_of(rows),
        days_after_signal=len({row.time // 86_400 for row in rows if row.time and row.step > review.step}) or None,
        is_last=epoch.charted >= last_step_to_diagnose(epoch.design.charts, review.step),
        name_of=lambda index: rows[index].key,
        check_began=_check_began(review, epoch, rows),
    )
    threshold, progress = monitor.settings.threshold, epoch.progress
    reference = Reference(
        stored.discrimination, stored.accuracy(threshold), progress.first_accuracy, progress.first_rates
    )
    found = gather_facts(charts, review.chart, review.segment, stretch, reference, threshold)
    stream = SignalStream(review._replace(chart=found.chart), epoch, stored, charts, rows, found)
    with monitor.read() as connection:
        facts = with_second_labels(connection, stream, _with_monitors_facts(monitor, connection, stream))
    if facts.changed_inputs:
        is_confined = facts.changed_inputs.is_confined or _was_confined_before_more_were_asked(review, epoch, rows)
        facts = replace(facts, changed_inputs=ChangedInputs(is_confined, _have_gone_back(epoch)))
    return replace(found, facts=facts), gallery(
        stored.familiarity, stream
    ) if stored.familiarity and facts.novelty else None


def _index_of(step: int, rows: Sequence[ChartedPrediction]) -> int:
    """Of the last row up to that step. Retention and answers outside the classes leave gaps."""
    return bisect_right(rows, step, key=lambda row: row.step) - 1


def _was_confined_before_more_were_asked(review: ReviewRow, epoch: EpochRow, rows: Sequence[ChartedPrediction]) -> bool:
    """A decision's labels are mostly random, and hold changed rows too. So they can't show that the others are off."""
    found, check = (
        review.findings and review.findings.diagnosis.changed_inputs,
        epoch.progress.inputs and epoch.progress.inputs.check,
    )
    if not (found and found.is_confined and check):
        return False
    return sum(row.pick_reason in CHECK_REASONS and row.step >= (check.first_step or 0) for row in rows) > check.asked


def _have_gone_back(epoch: EpochRow) -> bool:
    return epoch.progress.inputs is not None and epoch.progress.inputs.state != "changed"


def _check_began(review: ReviewRow, epoch: EpochRow, rows: Sequence[ChartedPrediction]) -> int | None:
    """If the signal came on the labels of a check: the index of the first of the `rows` since those were requested."""
    climb, check = (
        [row for row in rows if row.step <= review.step],
        epoch.progress.inputs and epoch.progress.inputs.check,
    )
    if not (check and climb[-1].pick_reason in CHECK_REASONS):
        return None
    # A later change has a check of its own.
    first = review.findings.change.step if review.findings else check.first_step or 0
    return sum(row.step < first for row in climb) if first <= review.step else None


def _with_monitors_facts(monitor: MonitorContext, connection: sa.Connection, stream: SignalStream) -> Facts:
    """The facts from the rows' scores and outcomes, with those that only a monitor has."""
    facts, review, epoch = stream.gathered.facts, stream.review, stream.epoch
    is_weighted_back = not stream.charts.evidence_of(review.chart).rate
    if is_weighted_back and uneven_answers(connection, epoch.id, stream.since):
        facts = replace(facts, uneven_answers=True, accuracy=None, fall=None, fit=None)
    if novelty := evidence_of_novelty(connection, stream):
        facts = with_novelty(facts, novelty)
    earlier = [each for each in reviews.of_monitor(connection, monitor.id) if each.id < review.id]
    since = weighable(epoch, [row for row in stream.all_rows[stream.gathered.change :] if not row.backfilled])
    faults = data_faults(monitor, connection, stream.with_all_segments() if facts.is_shared else stream)
    return replace(
        facts,
        data_faults=facts.data_faults | faults,
        refit_lacks=shortfall(since, labels_for_one(since) * LEAST_ROWS, multiclass=monitor.settings.multiclass)
        if since and (facts.later.are_enough or facts.changed_inputs)
        else None,
        is_adapted=monitor.settings.adapt,
        has_recurred=any(each.findings and each.findings.diagnosis.could_be_followed for each in earlier),
        retraining_obstacle=None if stream.stored.can_be_tuned or monitor.settings.retrain.has_trainer else CANT_TUNE,
    )
