"""Checks on what is given to the charts. The kernels trust their arguments, so nothing reaches them unchecked."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.log_odds import LARGEST_SCORE, Floats, Integers
from calmonitor.stats.recalibration.interface import Fit


def checked_input(design: ChartDesign, scores: ArrayLike, outcomes: ArrayLike) -> tuple[Floats, Integers]:
    """Scores as clipped floats, (n,) or (n, K) as `design` has it, and outcomes as integers (n,), or an InputError."""
    scores, outcomes = np.asarray(scores, dtype=np.float64), np.asarray(outcomes)
    classes = () if design.classes is None else (len(design.classes),)
    if scores.size == outcomes.size == 0:
        return np.empty((0, *classes)), np.empty(0, np.int64)
    if outcomes.ndim != 1 or scores.shape != (len(outcomes), *classes):
        wanted = f"(n, {classes[0]})" if classes else "(n,)"
        raise InputError(
            f"Scores of shape {scores.shape} and outcomes of shape {outcomes.shape} can't be charted. "
            f"These charts take {wanted} and (n,)."
        )
    if not np.isfinite(scores).all():
        raise InputError(f"The score of row {np.argwhere(~np.isfinite(scores))[0, 0]} is not finite. Drop the row.")
    if classes and not np.allclose(np.exp(np.minimum(scores, 1)).sum(axis=1), 1, atol=1e-3):
        raise InputError("Multiclass scores must be log probabilities that add up to 1. Apply log_softmax first.")
    highest = classes[0] - 1 if classes else 1
    valid = (outcomes >= 0) & (outcomes <= highest) & (outcomes == np.floor(outcomes))
    if not valid.all():
        row = np.argmin(valid)
        raise InputError(f"The outcome of row {row} is {outcomes[row]}. Give a whole number from 0 to {highest}.")
    return np.ascontiguousarray(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)), outcomes.astype(np.int64)


def checked_sizes(sizes: ArrayLike | None, rows: int) -> Integers:
    """How many of the rows each time point has: one each unless `sizes` says otherwise."""
    if sizes is None:
        return np.ones(rows, np.int64)
    given = np.atleast_1d(sizes)
    if given.ndim != 1 or given.dtype.kind not in "iuf" or not ((given >= 1) & (given == np.floor(given))).all():
        raise InputError("sizes must list whole numbers, each 1 or more: how many predictions each time point has.")
    if given.sum() != rows:
        raise InputError(
            f"sizes add up to {given.sum():,.0f}, but there are {rows:,} predictions. Give whole time points only."
        )
    return given.astype(np.int64)


def checked_segments(design: ChartDesign, segments: Sequence[str | None] | None, rows: int) -> list[str | None] | None:
    """The segment of each of so many `rows`, as a list. Refuses other values, and a design with no segments."""
    if segments is None:
        return None
    if not design.max_segments:
        raise InputError("Segments were given to charts that have none. Set max_segments in the design.")
    if len(segments) != rows or not all(value is None or isinstance(value, str) for value in set(segments)):
        raise InputError(f"Give each of the {rows:,} predictions a segment as text, or None.")
    return list(segments)


def checked_times(design: ChartDesign, times: Floats | None, rows: int) -> Floats:
    """`times`, one for each of `rows`, from seconds to units of `false_alarm_period`. Empty if the design has none."""
    if not design.false_alarm_period:
        return np.empty(0)
    if times is None or len(times) != rows or not np.isfinite(times).all():
        raise InputError(f"A budget in time needs a time for each of the {rows:,} predictions.")
    return np.asarray(times, dtype=np.float64) / design.false_alarm_period


def require_fitting_reference(design: ChartDesign, reference: object) -> None:
    """Refuse a `reference` that is not a fit, or is a fit of other classes than the design's."""
    if not isinstance(reference, Fit):
        raise InputError(f"reference is a {type(reference).__name__}. Give a fit, such as fit_llo(p, y), or None.")
    fitted, charted = reference.class_count, len(design.classes or ())
    if fitted != charted:
        fit, charts = (f"{count:,} classes" if count else "one event" for count in (fitted, charted))
        raise InputError(f"The recalibration is for {fit}, but the charts are for {charts}. Give a fit to match.")
