"""The points that stand for an epoch in MLflow. The same stream gives the same points, however it was cut."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.errors import InputError
from calmonitor.state import predictions
from calmonitor.state.documents import MetricPoint, Progress, StoredRecalibration
from calmonitor.state.history import Stretch
from calmonitor.state.rows import EpochRow
from calmonitor.stats.log_odds import as_binary, brier_terms, to_probabilities
from calmonitor.stats.recalibration.llo import LloFit
from calmonitor.stats.thinning import bucket_ends, limit_ratio, peak_indices, summary_steps
from calmonitor.stats.weighting import resample

ROLLING_WINDOW = 1000


def thinned_points(
    stretches: Sequence[Stretch],
    signals: Sequence[MetricPoint],
    progress: Progress,
    steps_before: int,
    timestamps: NDArray[np.float64],
) -> list[MetricPoint]:
    """Signals, and the peaks of the buckets that are now full. Updates `progress` with the rest."""
    peaks = {name: [point] for name, point in progress.peaks.items()}
    for name, steps, statistic, limit in stretches:
        chosen = [*peak_indices(steps, limit_ratio(statistic, limit)), -1]
        columns = (steps[chosen], statistic[chosen], limit[chosen], timestamps[steps[chosen] - steps_before - 1])
        *new, progress.latest[name] = (
            MetricPoint(name, *row) for row in zip(*(c.tolist() for c in columns), strict=True)
        )
        if name in peaks and bucket_ends(peaks[name][0].step) == bucket_ends(new[0].step):
            new[0] = max(
                peaks.pop(name)[0], new[0], key=lambda point: float(limit_ratio(point.value, point.control_limit or 0))
            )
        peaks[name] = [*peaks.get(name, ()), *new]
    last_step = steps_before + len(timestamps)
    progress.peaks = {name: found.pop() for name, found in peaks.items() if bucket_ends(found[-1].step) > last_step}
    # A signal is logged when it happens, so not again as its bucket's peak.
    return [*signals, *(p for name, found in peaks.items() for p in found if progress.latched.get(name) != p.step)]


def rolling_points(
    connection: sa.Connection,
    epoch: EpochRow,
    stored: StoredRecalibration,
    own_steps: NDArray[np.int64],
    scores: NDArray[np.float64],
    outcomes: NDArray[np.int64],
    weights: NDArray[np.float64] | None,
    timestamps: NDArray[np.float64],
) -> list[MetricPoint]:
    """Figures over the last `ROLLING_WINDOW` steps, for rows that are about to follow the epoch's at `own_steps`."""
    steps = summary_steps(epoch.charted + 1, int(own_steps[-1]))
    if not steps:
        return []
    earlier = predictions.charted(connection, epoch.id, steps[0] - ROLLING_WINDOW + 1, epoch.charted)
    if earlier:
        scores = np.concatenate([stored.apply(predictions.scores_of(earlier)), scores])
        outcomes = np.concatenate([predictions.outcomes_of(earlier), outcomes])
        if (earlier_weights := predictions.weights_of(earlier)) is not None and weights is not None:
            weights = np.concatenate([earlier_weights, weights])
    brier = brier_terms(scores, outcomes)
    log_odds, came_true = as_binary(scores, outcomes)
    points, all_steps = [], np.concatenate([[row.step for row in earlier], own_steps])
    for step in steps:
        window = slice(*np.searchsorted(all_steps, [step - ROLLING_WINDOW, step], side="right"))
        if window.start == window.stop:
            continue
        own = None if weights is None else weights[window]
        figures = {
            "rolling/brier": np.average(brier[window], weights=own),
            "rolling/predicted_rate": np.average(to_probabilities(log_odds[window]), weights=own),
            "rolling/observed_rate": np.average(came_true[window], weights=own),
            "counts/charted": step,
        }
        rows = slice(None) if own is None else resample(own)
        # A window with one outcome, or with the two perfectly apart, has no fit.
        with suppress(InputError):
            fit = LloFit.fit(log_odds[window][rows], came_true[window][rows])
            figures |= {"rolling/delta": fit.delta, "rolling/gamma": fit.gamma}
        at = float(timestamps[np.searchsorted(own_steps, step)])
        points += [MetricPoint(name, step, float(value), None, at) for name, value in figures.items()]
    return points
