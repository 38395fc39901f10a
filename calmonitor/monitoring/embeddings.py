"""`table.embedding`: the novelty and the sketch of rows whose features the serving code has already computed."""

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from calmonitor.errors import InputError
from calmonitor.monitoring.context import MonitorContext
from calmonitor.monitoring.novelty import Novelty, draw_neighbours
from calmonitor.state import recalibrations
from calmonitor.state.rows import EpochRow
from calmonitor.stats.input_watch.measures import LOOKS
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.novelty import Features, Neighbours, sketch
from calmonitor.stats.recalibration.familiarity import NoveltySource


def joined(parts: Sequence[Features], column: str, place: str) -> Features:
    """The embeddings of all the chunks of the reference, which is at `place`."""
    widths = sorted({part.shape[1] for part in parts} - {0})
    if len(widths) != 1:
        found = f"has lists of both {widths[0]:,} and {widths[-1]:,} values" if widths else "is empty"
        raise InputError(f"`table.embedding` is {column}, which {found} in {place}. Give all rows like lists.")
    return np.concatenate([part if part.size else np.full((len(part), *widths), np.nan, np.float32) for part in parts])


def measures_of(embeddings: Features, neighbours: Neighbours | None) -> Features | None:
    """As a scoring job gives them for images, but with no looks."""
    if not embeddings.shape[1]:
        return None
    measures = np.hstack([np.full((len(embeddings), len(LOOKS)), np.nan, np.float32), sketch(embeddings, neighbours)])
    measures[np.isnan(embeddings[:, 0])] = np.nan
    return measures


def novelty_of_reference(column: str, embeddings: Features, groups: Integers) -> Novelty:
    """No row is measured against its own group."""
    given = np.flatnonzero(~np.isnan(embeddings[:, 0]))
    members = given[draw_neighbours(groups[given])]
    neighbours, place_of_group = Neighbours.of(embeddings[members]), {g: i for i, g in enumerate(groups[members])}
    own = np.array([place_of_group.get(group, -1) for group in groups])
    return Novelty(NoveltySource(column, neighbours.digest), _distances(neighbours, embeddings, own), neighbours)


def measure_embeddings(
    monitor: MonitorContext, connection: sa.Connection, epoch: EpochRow, embeddings: Features
) -> tuple[Floats | None, Features | None]:
    """New rows' novelty, if the epoch's reference had embeddings, and their measures."""
    neighbours = recalibrations.neighbours_of(connection, monitor.id, recalibrations.of_epoch(connection, epoch))
    if neighbours is None or not embeddings.shape[1]:
        return None, measures_of(embeddings, neighbours)
    if embeddings.shape[1] != (width := neighbours.features.shape[1]):
        raise InputError(
            f"Its embeddings have {embeddings.shape[1]:,} values, but the reference's have {width:,}. If the model "
            "that makes them has changed, put its embeddings in the reference and run `calmonitor calibrate`."
        )
    return _distances(neighbours, embeddings), measures_of(embeddings, neighbours)


def _distances(neighbours: Neighbours, embeddings: Features, own: Integers | None = None) -> Floats:
    return np.where(np.isnan(embeddings[:, 0]), np.nan, neighbours.distances(embeddings, own))
