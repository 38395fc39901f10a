"""Whether the labels of some charted rows have come sooner, or only, for one outcome, or been lost."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import scipy
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.reports.wording import format_time
from calmonitor.state import labels, predictions, requests
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow, PredictionContent
from calmonitor.stats.label_delay import (
    delay_depends_on_outcome,
    events_lacking,
    labels_favour_an_outcome,
    longest_silence,
)
from calmonitor.stats.log_odds import Floats, chances_of
from calmonitor.stats.picking import EXTRA_REASONS

_UNEVEN, _UNEVEN_LEVEL = 1.5, 1e-4
_MOST_UNLABELLED = 20_000
_ONLY_EVENTS = "If only events are ever reported, also set `unlabelled: non_event`."


def unlabelled_beside(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, charted: Sequence[ChartedPrediction]
) -> list[PredictionContent]:
    """The rows with no label that arrived since the first of these with one. With `label_wait`, those given up on."""
    arrivals = [row.arrived_at for row in charted if row.labelled_at is not None]
    if not arrivals or monitor.settings.unlabelled == "non_event":
        return []
    find = predictions.unlabelled_since if monitor.settings.label_wait is None else predictions.never_labelled_since
    return find(connection, epoch.id, min(arrivals), _MOST_UNLABELLED)


def label_bias(
    monitor: MonitorContext,
    epoch: EpochRow,
    stored: StoredRecalibration,
    charted: Sequence[ChartedPrediction],
    unlabelled: Sequence[PredictionContent],
) -> str | None:
    """A warning that the charted rows' labels came sooner, or only, for one outcome, with what to set. Or None."""
    # A check's rows are older when they are requested, and chosen for being odd.
    rows = [row for row in charted if row.labelled_at is not None and row.pick_reason not in EXTRA_REASONS]
    if not rows or monitor.settings.unlabelled == "non_event":
        return None
    scores, outcomes = _expected(stored, rows), predictions.outcomes_of(rows)
    others = _expected(stored, unlabelled) if unlabelled else scores[:0]
    if monitor.settings.label_wait is not None:
        found = labels_favour_an_outcome(outcomes, scores, others)
        found = found and f"{found} Skipping those makes a healthy model signal. Make label_wait longer."
    else:
        # Rows labelled on arrival have no delay that we could see, however old their own time is.
        delays = [at - row.timestamp if (at := row.labelled_at or 0) > row.arrived_at else 0.0 for row in rows]
        ages = np.array([monitor.now() - row.timestamp for row in unlabelled])
        found = delay_depends_on_outcome(np.array(delays), outcomes, scores, others, ages)
    return f"{found} {_ONLY_EVENTS}" if found and not (stored.multiclass or epoch.design.picks) else found


def uneven_answers(connection: sa.Connection, epoch_id: int, charted: Sequence[ChartedPrediction]) -> str | None:
    """Whether requests were answered by their reason. The charts don't mind, but the weights are then wrong."""
    times = [row.requested_at for row in charted if row.requested_at is not None]
    counts = requests.count_by_reason(connection, epoch_id, min(times), max(times)) if times else {}
    rates = {reason: answered / made for reason, (made, answered) in counts.items()}
    for most, least in permutations(rates, 2):
        table = [(answered, made - answered) for made, answered in (counts[most], counts[least])]
        # A check's requests, and a review's, are made apart from the others, so they may well be answered apart.
        are_alike = (most in EXTRA_REASONS) == (least in EXTRA_REASONS) and "review" not in (most, least)
        if (
            are_alike
            and rates[most] > _UNEVEN * rates[least]
            and scipy.stats.fisher_exact(table).pvalue < _UNEVEN_LEVEL
        ):
            return (
                f"{rates[most]:.0%} of the `{most}` requests are answered but {rates[least]:.0%} of the `{least}` "
                "ones, so rates can't be weighted back to the whole stream. Answer them in the order listed."
            )
    return None


def _expected(stored: StoredRecalibration, rows: Sequence[ChartedPrediction | PredictionContent]) -> Floats:
    scores = stored.apply(predictions.scores_of(rows))
    return stored.strata.apply(scores, stored.unfamiliar(predictions.novelty_of(rows))) if stored.strata else scores


def lost_reports(
    monitor: MonitorContext,
    connection: sa.Connection,
    stored: StoredRecalibration,
    charted: Sequence[ChartedPrediction],
) -> str | None:
    """Where no label means no event, labels that stop or match nothing look like fewer events."""
    if monitor.settings.unlabelled != "non_event" or not charted:
        return None
    scores, outcomes = stored.apply(predictions.scores_of(charted)), predictions.outcomes_of(charted)
    lacking = events_lacking(outcomes, scores)
    if not lacking:
        return None
    taken = f"so `unlabelled: non_event` may have taken about {lacking:,.0f} events for non-events."
    since = min(row.arrived_at for row in charted)
    if len(labels.unmatched_since(connection, monitor.id, since, int(lacking))) >= lacking / 2:
        return f"Many labels match no prediction, {taken} Check their ids."
    silence = longest_silence(np.array([row.labelled_at is not None for row in charted]), scores)
    if silence is None or chances_of(scores[silence], 1).sum() < lacking / 2:
        return None
    silent = charted[silence]
    return (
        f"No label came for {len(silent):,} predictions in a row, from {format_time(silent[0].timestamp)} on, {taken} "
        "Check that labels still arrive, and within label_wait."
    )
