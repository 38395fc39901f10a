"""Whether the labels of some charted rows have come sooner, or only, for one outcome."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.context import MonitorContext
from calmonitor.state import predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow
from calmonitor.stats.label_delay import delay_depends_on_outcome, labels_favour_an_outcome

_MOST_UNLABELLED = 20_000
_ONLY_EVENTS = "If only events are ever reported, also set `unlabelled: non_event`."


def label_bias(
    monitor: MonitorContext,
    connection: sa.Connection,
    epoch: EpochRow,
    stored: StoredRecalibration,
    charted: Sequence[ChartedPrediction],
) -> str | None:
    """What shows it and what to set, or None."""
    rows = [row for row in charted if row.labelled_at is not None]
    if not rows or monitor.settings.unlabelled == "non_event":
        return None
    since, waits = min(row.arrived_at for row in rows), monitor.settings.label_wait is not None
    find = predictions.never_labelled_since if waits else predictions.unlabelled_since
    unlabelled = find(connection, epoch.id, since, _MOST_UNLABELLED)
    scores, outcomes = stored.apply(predictions.scores_of(rows)), predictions.outcomes_of(rows)
    others = stored.apply(predictions.scores_of(unlabelled)) if unlabelled else scores[:0]
    if waits:
        found = labels_favour_an_outcome(outcomes, scores, others)
        found = found and f"{found} Skipping those makes a healthy model signal. Make label_wait longer."
    else:
        # Rows labelled on arrival have no delay that we could see, however old their own time is.
        delays = [at - row.timestamp if (at := row.labelled_at or 0) > row.arrived_at else 0.0 for row in rows]
        ages = np.array([monitor.now() - row.timestamp for row in unlabelled])
        found = delay_depends_on_outcome(np.array(delays), outcomes, scores, others, ages)
    return f"{found} {_ONLY_EVENTS}" if found and not stored.multiclass else found
