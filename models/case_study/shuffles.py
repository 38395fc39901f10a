"""A scenario dealt again and again, on the monitors' own charts but with each image scored only once."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.stats import binomtest

from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit

_ROWS_AT_A_TIME = 500


@dataclass(frozen=True)
class Scored:
    """A network's own scores for some images, and their outcomes."""

    scores: Floats
    outcomes: Integers

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, rows: np.ndarray | slice) -> "Scored":
        return Scored(self.scores[rows], self.outcomes[rows])


def signal_step(charts: ChartSet, fit: Fit, stream: Scored) -> float:
    """How many more rows are charted up to and including the first signal. Infinite if there is none."""
    for start in range(0, len(stream), _ROWS_AT_A_TIME):
        part = stream[start : start + _ROWS_AT_A_TIME]
        above = np.any([trace.signal for trace in charts.update(fit.apply_scores(part.scores), part.outcomes)], axis=0)
        if above.any():
            return start + int(above.argmax()) + 1
    return math.inf


@dataclass(frozen=True)
class Shuffled:
    design: ChartDesign
    before: int
    alarmed: list[bool]
    """For each shuffle, whether it signalled in the `before` steps before the change."""
    delays: dict[str, list[float]]
    """For each change, the delay in each shuffle that had been quiet until then."""

    def false_alarms(self) -> list[str]:
        """Steps, the share that signalled with its exact 95% interval, and the most that was promised."""
        promised = 1 - (1 - 1 / self.design.false_alarm_every) ** self.before
        return [f"{self.before:,}", _share(self.alarmed), f"{promised:.1%}"]

    def delay(self, change: str) -> list[str]:
        """The median, the 10th to the 90th percentile, and the share that signalled at all."""
        if not (delays := self.delays[change]):
            return ["none was quiet until the change", "", ""]
        quantiles = np.quantile(delays, [0.1, 0.5, 0.9], method="inverted_cdf")
        low, median, high = (f"{value:,.0f}" if value < math.inf else "beyond the end" for value in quantiles)
        return [median, f"{low} to {high}" if quantiles[0] < math.inf else low, _share(np.isfinite(delays).tolist())]


def shuffle(
    design: ChartDesign,
    usual: Scored,
    changes: Mapping[str, tuple[Scored, float]],
    *,
    reference: int,
    before: int,
    after: int = 0,
    shuffles: int,
    seed: int,
) -> Shuffled:
    """Each shuffle of `usual` gives a new reference set to fit on, and `before` healthy steps.

    From there each change goes its own way for `after` steps: it gives unusual rows, and the chance that a step has
    one. Rows that are `usual`'s own images in another form must be in the same order, so that none comes twice.
    """
    result = Shuffled(design, before, [], {name: [] for name in changes})
    for sequence in np.random.SeedSequence(seed).spawn(shuffles):
        random = np.random.default_rng(sequence)
        order = _deal(random, len(usual), reference + before + after)
        fitted, healthy, later = np.split(order, [reference, reference + before])
        fit = fit_recalibration(usual.scores[fitted], usual.outcomes[fitted])
        charts = ChartSet(design, fit)
        result.alarmed.append(signal_step(charts, fit, usual[healthy]) < math.inf)
        if result.alarmed[-1]:
            continue
        for name, (unusual, chance) in changes.items():
            stream, is_unusual = usual[later], random.random(after) < chance
            same_images = np.array_equal(unusual.outcomes, usual.outcomes)
            rows = later[is_unusual] if same_images else _deal(random, len(unusual), int(is_unusual.sum()))
            stream.scores[is_unusual], stream.outcomes[is_unusual] = unusual.scores[rows], unusual.outcomes[rows]
            result.delays[name].append(signal_step(copy.deepcopy(charts), fit, stream))
    return result


def _deal(random: np.random.Generator, images: int, wanted: int) -> Integers:
    """Each image once while they last, and then draws with replacement."""
    return np.concatenate([random.permutation(images), random.integers(images, size=max(wanted - images, 0))])[:wanted]


def _share(hits: list[bool]) -> str:
    low, high = binomtest(sum(hits), len(hits)).proportion_ci()
    return f"{np.mean(hits):.1%} ({low:.1%} to {high:.1%})"
