"""What a pass notices beside the charts: the hint that needs no labels, and signs that the settings are amiss."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.grouping import group_names
from calmonitor.monitoring.health import warnings
from calmonitor.monitoring.health.latest_rows import latest_accuracy
from calmonitor.monitoring.health.volume import DAYS_A_MONTH, charted_per_day
from calmonitor.monitoring.label_bias import label_bias, lost_reports, uneven_answers, unlabelled_beside
from calmonitor.monitoring.labelling.answers import lapse_seconds
from calmonitor.monitoring.recalibration.stored import NO_STRATA
from calmonitor.monitoring.table_rows import segments_of
from calmonitor.reports.outside import outside_warning
from calmonitor.state import epochs, history, outbox, predictions, recalibrations, requests, sources
from calmonitor.state.documents import Counts, MetricPoint, Observations, StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow, PredictionRow, RowNovelty
from calmonitor.stats.accuracy import ACCURACY_ROWS
from calmonitor.stats.challenge import Performance
from calmonitor.stats.hint import Hint, hint
from calmonitor.stats.outside import ORDINARY_SHARE, OTHER_NAME

_HINT_ROWS = 1000
_NOVELTY_ROWS = 5000
_DELAY_ROWS = 2000
_ROWS_WITH_NO_NEW_GROUP = 1000
_BUDGETS_OF_ROWS = 10
_MOST_SHARE_MISSING = 0.1
_BEYOND_ORDINARY = 1.5
_LAPSED_SECONDS = 14 * 86_400
_LEAST_LAPSED, _MOST_SHARE_LAPSED = 5, 0.2


def observe(monitor: MonitorContext) -> None:
    now = monitor.now()
    with monitor.read() as connection:
        epoch = epochs.current(connection, monitor.id)
        assert epoch
        seen = _observations(monitor, connection, epoch)
    if seen == epoch.observations:
        return
    points = [MetricPoint(key, epoch.scored, value, None, now) for key, value in _metrics(seen) if value is not None]
    with monitor.commit() as connection:
        epochs.set_observations(connection, epoch.id, seen)
        history.add_points(connection, epoch.id, points)
        outbox.add(connection, monitor.id, "publish_epoch", epoch.id, now)


def _metrics(seen: Observations) -> Iterator[tuple[str, float | None]]:
    yield "counts/scored", seen.counts.scored
    yield "counts/awaiting_labels", seen.counts.awaiting_labels
    yield "counts/quarantined", seen.counts.quarantined
    if seen.unfamiliar:
        yield "hint/unfamiliar_share", seen.unfamiliar.since
    if seen.hint:
        yield "hint/distance", seen.hint.distance
        yield "hint/implied_accuracy", seen.hint.implied_accuracy
        yield "hint/realised_accuracy", seen.hint.realised_accuracy
        yield "hint/implied_brier", seen.hint.implied_brier
        yield "hint/realised_brier", seen.hint.realised_brier


def _observations(monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow) -> Observations:
    counts = Counts(
        scored=epoch.scored,
        awaiting_labels=predictions.count_unlabelled(connection, epoch.id),
        quarantined=sources.count_quarantined(connection, monitor.id),
    )
    rows = predictions.latest(connection, epoch, _HINT_ROWS)
    if not rows:
        return Observations(counts, None, [])
    stored = recalibrations.as_charted(connection, epoch)
    outcomes = np.array([-1 if row.outcome is None else row.outcome for row in rows])
    found = hint(stored.profile, stored.with_adjustment(None).apply(predictions.scores_of(rows)), outcomes)
    answers = predictions.answers(connection, epoch.id, epoch.charted - _DELAY_ROWS + 1, epoch.charted)
    recent = predictions.with_outcomes(answers)
    uneven = uneven_answers(connection, epoch.id, recent[-ACCURACY_ROWS:])
    if epoch.design.picks:
        found = _realised_by_picks(found, stored, () if uneven else recent[-ACCURACY_ROWS:])
    has_novelty = stored.familiarity and monitor.settings.novelty
    novel = predictions.latest_novelty(connection, epoch, _NOVELTY_ROWS) if has_novelty else []
    familiarity = stored.familiarity if novel else None
    unfamiliar = familiarity.beside_reference(predictions.novelty_of(novel)) if familiarity else None
    unlabelled = unlabelled_beside(monitor, connection, epoch, recent)
    texts = [label_bias(monitor, epoch, stored, recent, unlabelled), lost_reports(monitor, connection, stored, recent)]
    are_suspect = bool(uneven or any(texts))
    texts += [
        _outside_answers(epoch, stored, answers[-ACCURACY_ROWS:]),
        _missing_segments(epoch, rows),
        _group_trouble(epoch, stored, rows),
        _frequent_false_alarms(connection, epoch),
        _missing_novelty(stored, novel),
        uneven,
        *(_labelling_trouble(monitor, connection, epoch, stored) if epoch.design.picks else ()),
    ]
    accuracy = None if uneven else latest_accuracy(connection, epoch, stored, answers, monitor.settings.threshold)
    return Observations(counts, found, [*filter(None, texts)], accuracy, unfamiliar, labels_are_suspect=are_suspect)


def _realised_by_picks(found: Hint, stored: StoredRecalibration, rows: Sequence[ChartedPrediction]) -> Hint:
    if not rows:
        return replace(found, labelled=0, realised_accuracy=None, realised_brier=None)
    scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
    realised = Performance.of(scores, outcomes, predictions.weights_of(rows))
    return replace(found, labelled=len(rows), realised_accuracy=realised.accuracy, realised_brier=realised.brier)


def _outside_answers(epoch: EpochRow, stored: StoredRecalibration, rows: Sequence[ChartedPrediction]) -> str | None:
    """Unless they are no more than is ordinary, and nobody has named a new class."""
    if not (rows and (found := predictions.outside_answers_in(rows, are_mistakes=stored.multiclass)).count):
        return None
    ordinary = epoch.progress.outside.ordinary if epoch.progress.outside else ORDINARY_SHARE
    is_new_name = ordinary == ORDINARY_SHARE and set(found.names) != {OTHER_NAME}
    return outside_warning(found) if is_new_name or found.count > _BEYOND_ORDINARY * ordinary * len(rows) else None


def _missing_novelty(stored: StoredRecalibration, rows: Sequence[RowNovelty]) -> str | None:
    missing = sum(row.novelty is None for row in rows)
    if stored.familiarity and missing > _MOST_SHARE_MISSING * len(rows):
        return warnings.missing_novelty(stored.familiarity.source.name, missing, len(rows))
    return None


def _labelling_trouble(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, stored: StoredRecalibration
) -> Iterator[str]:
    if monitor.settings.novelty and not (stored.strata or monitor.settings.labelling.is_on_change_alone):
        yield NO_STRATA
    due = monitor.now() - lapse_seconds(monitor.settings)
    counts = requests.count_by_reason(connection, epoch.id, due - _LAPSED_SECONDS, due).values()
    made, lapsed = sum(made for made, _ in counts), sum(made - answered for made, answered in counts)
    if lapsed >= max(_LEAST_LAPSED, _MOST_SHARE_LAPSED * made):
        yield warnings.lapsed_requests(lapsed, made)
    unsure, answered = requests.count_unsure(connection, epoch.id, monitor.now() - _LAPSED_SECONDS)
    if unsure >= max(_LEAST_LAPSED, _MOST_SHARE_LAPSED * answered):
        yield warnings.unsure_answers(unsure, answered)
    if (unsettled := requests.count_unsettled(connection, epoch.id)) >= _LEAST_LAPSED:
        yield warnings.unsettled_labels(unsettled)


def _missing_segments(epoch: EpochRow, rows: list[PredictionRow]) -> str | None:
    column = epoch.design.segment_by
    segments = segments_of([row.extras for row in rows if row.step], column)
    if column and segments and not any(segments):
        return warnings.missing_segments(column)
    return None


def _group_trouble(epoch: EpochRow, stored: StoredRecalibration, rows: list[PredictionRow]) -> str | None:
    group_by, charted = epoch.design.group_by, [row for row in rows if row.step]
    if not group_by:
        return None
    paths = [row.key for row in charted] if stored.model else None
    if charted and not any(group_names(group_by, [row.extras for row in charted], paths, stored.classes)):
        return warnings.missing_groups(group_by)
    if epoch.progress.rows_since_new_group >= _ROWS_WITH_NO_NEW_GROUP:
        return warnings.no_new_groups(group_by, epoch.progress.rows_since_new_group)
    return None


def _frequent_false_alarms(connection: sa.Connection, epoch: EpochRow) -> str | None:
    design = epoch.design.charts
    if design.false_alarm_period:
        return None
    per_day = charted_per_day(connection, epoch, int(_BUDGETS_OF_ROWS * design.false_alarm_every)) or 0
    a_month = per_day * DAYS_A_MONTH / design.false_alarm_every
    return warnings.frequent_false_alarms(design.false_alarm_every, per_day, a_month) if a_month > 1 else None
