"""What the latest rows show with no chart: their accuracy."""

from collections.abc import Sequence

import sqlalchemy as sa

from calmonitor.state import predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow
from calmonitor.stats.accuracy import ACCURACY_ROWS, Accuracy, AccuracyChange


def latest_accuracy(
    connection: sa.Connection,
    epoch: EpochRow,
    stored: StoredRecalibration,
    recent: Sequence[ChartedPrediction],
    threshold: float,
) -> AccuracyChange | None:
    """Beside the reference's or, with none, that of the epoch's first rows.

    An answer outside the classes is a mistake. For an event it is left out, as it may or may not be one.
    """
    recent = recent if stored.multiclass else predictions.with_outcomes(recent)

    def of(rows: Sequence[ChartedPrediction]) -> Accuracy:
        scores = stored.apply(predictions.scores_of(rows))
        return Accuracy.of(scores, predictions.latest_outcomes_of(rows), threshold, predictions.weights_of(rows))

    if not recent:
        return None
    if reference := stored.accuracy(threshold):
        return AccuracyChange(reference, of(recent[-ACCURACY_ROWS:]), from_reference=True)
    first = predictions.answers(connection, epoch.id, 1, min(ACCURACY_ROWS, epoch.charted // 2))
    is_whole, first = first and first[0].step == 1, first if stored.multiclass else predictions.with_outcomes(first)
    seen = epoch.observations.accuracy if epoch.observations else None
    # Retention may have removed the first rows.
    before = of(first) if first and is_whole else seen.before if seen else None
    return AccuracyChange(before, of(recent[-min(ACCURACY_ROWS, epoch.charted - len(first)) :]))
