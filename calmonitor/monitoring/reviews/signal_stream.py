"""The stored rows of the stream that a signalling chart is drawn on: the whole stream, or one segment of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
import sqlalchemy as sa

from calmonitor.monitoring.table_rows import segments_of
from calmonitor.state import predictions
from calmonitor.state.documents import StoredRecalibration
from calmonitor.state.rows import ChartedPrediction, EpochRow, PredictionContent, ReviewRow
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.gather import Gathered


def labelled_rows(stored: StoredRecalibration, rows: Sequence[ChartedPrediction]) -> LabelledRows:
    """Stored rows as the charts were given them."""
    scores, unfamiliar = stored.apply(predictions.scores_of(rows)), stored.unfamiliar(predictions.novelty_of(rows))
    fair, check = predictions.fair_sample_of(rows), predictions.check_reasons_of(rows)
    return LabelledRows.of(scores, predictions.outcomes_of(rows), None, unfamiliar, fair, check=check)


@dataclass(frozen=True)
class SignalStream:
    """A review's facts rest on `rows`, so that one camera's data can neither excuse nor explain another's signal."""

    review: ReviewRow
    epoch: EpochRow
    stored: StoredRecalibration
    charts: ChartSet
    all_rows: Sequence[ChartedPrediction]
    """The steps that were diagnosed, of every segment."""
    gathered: Gathered

    @cached_property
    def rows(self) -> list[ChartedPrediction]:
        return list(compress(self.all_rows, self.gathered.in_stream))

    @cached_property
    def other_rows(self) -> list[ChartedPrediction]:
        return list(compress(self.all_rows, ~self.gathered.in_stream))

    @property
    def change(self) -> int:
        """The index in `rows` of the first changed one."""
        return int(self.gathered.in_stream[: self.gathered.change].sum())

    @property
    def since(self) -> list[ChartedPrediction]:
        return self.rows[self.change :]

    def with_all_segments(self) -> Self:
        """The same signal, taken as one of the whole stream."""
        gathered = replace(self.gathered, in_stream=np.ones(len(self.all_rows), bool))
        return replace(self, review=self.review._replace(segment=None), gathered=gathered)

    def among(self, connection: sa.Connection, rows: list[PredictionContent]) -> list[PredictionContent] | None:
        """Those of some other rows, labelled or not, that are in this stream.

        None if most have no segment, as when it comes with the label. Only the whole stream can then be compared.
        """
        if self.review.segment is None:
            return rows
        in_full = predictions.by_id(connection, [row.id for row in rows])
        segments = segments_of([in_full[row.id].extras for row in rows], self.epoch.design.segment_by) or []
        if 2 * segments.count(None) > len(segments):
            return None
        return list(compress(rows, self.charts.in_segment(self.review.segment, segments)))
