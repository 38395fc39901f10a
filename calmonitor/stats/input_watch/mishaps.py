"""How soon a monitor would see the two commonest mishaps, simulated on its own predictions.

Both touch a tenth of the rows, whose outcomes then have nothing to do with their scores. A failed camera gets one
answer for every image. A new kind gets scores like any others, and the novelty of the most novel tenth of the others.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calmonitor.stats.accuracy import chances_of_being_right
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.input_watch.simulation import Pool, Setup, SimulatedMonitor
from calmonitor.stats.log_odds import Floats, Integers, Mask

_SHARE, _STREAMS = 0.1, 9
_HEALTHY_PASSES, _PASSES = 10, 30
_LEAST_A_PASS, _LABELS_A_PASS, _MOST_A_PASS = 1000, 100, 20_000
_MOST_CELLS, _REFERENCE_ROWS = 200_000, 2500


@dataclass(frozen=True)
class Mishap:
    """Median delays, in predictions from its start. None: beyond the `horizon`."""

    change: str
    inputs_changed: int | None
    review: int | None
    rows_a_pass: int
    horizon: int


def estimate_mishaps(scores: Floats, novelty: Floats, unfamiliar: Mask, setup: Setup) -> Iterator[Mishap]:
    """From a sample of rows: recalibrated `scores`, their `novelty` or NaN, and which are in the unfamiliar stratum."""
    random, most_rows = np.random.default_rng(setup.design.seed), max(200, _MOST_CELLS // scores[0].size)
    usual = random.permutation(len(scores))[:most_rows]
    stuck = usual[np.argsort(chances_of_being_right(scores[usual]))[len(usual) // 2]]
    novel = random.choice(usual[np.argsort(-novelty[usual])[: max(1, round(_SHARE * len(usual)))]], len(usual))
    # For each, the rows that give the changed ones their scores, and their novelty.
    kinds = {
        "one camera in ten sticks on one answer": (np.full(len(usual), stuck), usual),
        "a tenth of the rows are of a new kind": (usual, novel),
    }
    a_pass = int(
        min(max(_LEAST_A_PASS, _LABELS_A_PASS / (setup.share or 1)), _MOST_A_PASS, most_rows / (setup.share or 1))
    )
    truth = setup.strata.apply(scores[usual], unfamiliar[usual]) if setup.strata else scores[usual]
    for words, (scored_as, novel_as) in kinds.items():
        own_scores, by_novelty = scores[np.append(usual, scored_as)], np.append(usual, novel_as)
        # The camera is a segment of its own, and a new kind is spread over all.
        in_camera = np.arange(len(usual)) < _SHARE * len(usual)
        segments = np.append(in_camera, in_camera | ("camera" in words)) * 1 if setup.design.max_segments else None
        pool = Pool(Inputs.of(own_scores, novelty[by_novelty]), own_scores, unfamiliar[by_novelty], segments)
        delays = _delays(pool, setup, Forecasts(truth).chances.cumsum(axis=1), a_pass, random)
        seen, review = (int(each) if np.isfinite(each) else None for each in np.median(delays, axis=0))
        yield Mishap(words, seen, review, a_pass, _PASSES * a_pass)


def _delays(pool: Pool, setup: Setup, thresholds: Floats, a_pass: int, random: np.random.Generator) -> list[Floats]:
    """For each stream, to a change in the inputs and to a signal. The second half of the pool has the changed rows."""
    usual = len(thresholds)

    def draw(share: float) -> tuple[Integers, Integers]:
        rows = random.integers(usual, size=a_pass)
        is_changed = rows < share * usual
        outcomes = (random.random((a_pass, 1)) > thresholds[rows, :-1]).sum(axis=1)
        return np.where(is_changed, usual + random.integers(usual, size=a_pass), rows), outcomes

    healthy, delays = SimulatedMonitor(pool, setup, random.integers(usual, size=_REFERENCE_ROWS)), []
    for _ in range(_HEALTHY_PASSES):
        healthy.run(*draw(0), random)
    healthy.begin_counting()
    for _ in range(_STREAMS):
        monitor = copy.deepcopy(healthy, {id(pool): pool})
        for _ in range(_PASSES):
            monitor.run(*draw(_SHARE), random)
            if monitor.found.signal and monitor.found.change:
                break
        delays.append(
            np.array([monitor.found.change or np.inf, monitor.found.signal or np.inf]) - _HEALTHY_PASSES * a_pass
        )
    return delays
