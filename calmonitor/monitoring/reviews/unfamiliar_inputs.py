"""What novelty says about a review's rows."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.reviews.signal_stream import SignalStream, labelled_rows
from calmonitor.state import predictions
from calmonitor.state.documents import Gallery, StoredRecalibration
from calmonitor.state.rows import PredictionContent
from calmonitor.stats.accuracy import answers, mistakes
from calmonitor.stats.diagnosis.facts.novel_inputs import Inputs, NoveltyEvidence, novelty_evidence
from calmonitor.stats.recalibration.familiarity import Familiarity

_MOST_ROWS, _MOST_SCORES = 50_000, 5_000_000  # On either side of the change, to bound time and memory.
_TYPICAL_RANK = 0.25  # In novelty, of the familiar rows to show.


def evidence_of_novelty(connection: sa.Connection, stream: SignalStream) -> NoveltyEvidence | None:
    """How far the novelty of the stream's inputs rose with the change. None if it wasn't measured.

    Picked rows are no fair sample. Under a labelling budget all rows are compared, since novelty needs no label.
    """
    stored, epoch, rows, change = stream.stored, stream.epoch, stream.rows, stream.change
    if stored.familiarity is None or all(row.novelty is None for row in stream.since):
        return None
    if not epoch.design.picks:
        charted, novelty = labelled_rows(stored, rows), predictions.novelty_of(rows)
        columns = novelty, charted.outcomes, mistakes(charted.scores, charted.outcomes)
        before, since = (Inputs._make(each[at] for each in columns) for at in (slice(change), slice(change, None)))
        return novelty_evidence(stored.familiarity, before, since)
    limit = min(_MOST_ROWS, _MOST_SCORES // epoch.design.charts.scores_a_row)
    first, changed, last = min(row.id for row in rows), rows[change].id, max(row.id for row in rows)
    earlier = predictions.between(connection, epoch.id, range(first, changed), limit, from_the_end=True)
    later = predictions.between(connection, epoch.id, range(changed, last + 1), limit)
    if own := stream.among(connection, [*earlier, *later]):
        earlier, later = [row for row in own if row.id < changed], [row for row in own if row.id >= changed]
    return novelty_evidence(stored.familiarity, _unlabelled(stored, earlier), _unlabelled(stored, later))


def _unlabelled(stored: StoredRecalibration, rows: Sequence[PredictionContent]) -> Inputs:
    classes = answers(stored.apply(predictions.scores_of(rows)))
    return Inputs(predictions.novelty_of(rows), classes, np.zeros(len(rows), bool))


def gallery(familiarity: Familiarity, stream: SignalStream) -> Gallery:
    """The stream's novel rows since the change that weigh most, beside typical ones from before it."""
    keys, ranks = [row.key for row in stream.rows], familiarity.ranks(predictions.novelty_of(stream.rows))
    is_since, weights = np.arange(len(keys)) >= stream.change, stream.gathered.weights[stream.gathered.in_stream]
    return Gallery.of(
        keys,
        np.where(is_since, ranks + (ranks > 1 - familiarity.share) * weights.clip(0), -1),
        np.abs(ranks - _TYPICAL_RANK) + is_since,
    )
