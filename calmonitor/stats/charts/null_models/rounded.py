"""What rounded probabilities say, where no recalibration has measured it: an exact 0 is "below the resolution".

Each chart takes, of the chances that a rounded row allows, those nearest to its own alternative. So the promise holds
wherever in that range the truth lies. The resolution is inferred row by row from the predictions so far, never from
outcomes, and nothing is changed until an exact 0 or 1 has come.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.charts.chart import View
from calmonitor.stats.charts.design import ChartSpec
from calmonitor.stats.charts.null_models.exact import Forecasts
from calmonitor.stats.compiled import compiled
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.rounding import exact_zeros
from calmonitor.stats.special import log_softmax
from calmonitor.stats.stored_arrays import PackedFloats

# The resolution is the coarsest of these steps that the latest rows all lie on. Failing that, as for float16, it is
# the smallest probability lately given, up to the last figure.
_STEPS = np.array([0.1, 0.05, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
_ROWS_ON_A_STEP = 12  # So many in a row lie on a coarser step than their own by chance about once in 2**12.
_ROWS_A_BLOCK = 256  # "Lately" is this block of rows and the one before.
_COARSEST_GUESS = 0.01
# Within this many steps of 0, scores can thin out so steeply that a rounded value is not its rows' mean.
_NEAR_STEPS = 5.5
_MOST_MOVED = 0.9  # Of the other outcomes' chance, which must stay above 0.
_FADING = 0.999  # Counts are multiplied by this at each row, so that they follow a change of format.
# As faded counts: one zero within about 2,000 rows, and within 20,000.
_FEWEST_ZEROS, _FEWEST_ZEROS_TOLD_OF = 0.1, 1e-9
_SHARES_AT_THE_BOUND = (0.05, 0.5)  # The range of `RoundedRows.at_the_bound`.
# The columns of the state, which has a row for each end of the scale. Several classes have one end: 0.
_SMALLEST, _SMALLEST_BEFORE, _IN_BLOCK, _ZEROS, _NEAR, _RESOLUTION = range(6)


class RoundedRows(NamedTuple):
    """The m rows whose chances rounding leaves in doubt. The arrays after `rows` broadcast to shape (m, outcomes)."""

    rows: Integers
    chances: Floats
    zeros: Mask  # Given as exactly 0.
    more: Floats  # How much likelier than given the outcome may be. A row's zeros share what they may add up to.
    less: Floats  # How much less likely it may be.
    most_for_a_zero: Floats  # The most that any one zero may be.
    at_the_bound: Floats  # Roughly, the share of zeros whose true chance is near the most that it may be.

    def forecast(self, view: View, spec: ChartSpec) -> tuple[Floats, Floats]:
        """Log likelihood ratios and null chances, each (m, outcomes), for the chart `spec` of the outcome `view`.

        Of the chances that rounding allows, the null takes those nearest to the chart's alternative.
        """
        chances, zeros, more, at_the_bound = self._seen_by(view)
        # What the zeros may hold comes out of all the other outcomes. The rest comes out of those not favoured.
        tempered = zeros & (_as_forecasts(chances).weights(spec) > 0)
        filled = _moved(chances, more * tempered, ~zeros)
        favoured = _as_forecasts(filled).weights(spec) > 0
        null = _moved(filled, more * (favoured & ~zeros), ~favoured)
        alternative = null * np.exp(np.minimum(_as_forecasts(null).weights(spec), 700)) + 1e-300
        # Most zeros are far below the bound, drift or not. Expecting them all to fail would make the chart deaf.
        alternative = np.where(tempered, null + at_the_bound * (alternative - null), alternative)
        on_zeros, on_others = (np.sum(alternative * part, axis=1, keepdims=True) for part in (tempered, ~tempered))
        alternative = np.where(tempered, alternative, alternative * (1 - on_zeros) / on_others)
        return np.log(alternative / null), null

    def likeliest_scores(self, *, binary: bool) -> Floats:
        """These rows' scores with each zero at a typical value: log odds (m,) if `binary`, or else (m, K)."""
        logs = log_softmax(np.log(self.chances + self.zeros * self.more * self.at_the_bound), axis=1)
        return logs[:, 1] - logs[:, 0] if binary else logs

    def _seen_by(self, view: View) -> tuple[Floats, Mask, Floats, Floats]:
        """The chances, which are exact zeros, how much higher each may be, and the share of zeros near their maximum.

        For a `view` of one class or of the top prediction, the K classes are collapsed to two columns: no and yes.
        """
        if view.kind in ("event", "classes"):
            return self.chances, self.zeros, self.more, self.at_the_bound
        rows = np.arange(len(self.rows))
        cell = rows, self.chances.argmax(axis=1) if view.kind == "top" else np.full(len(rows), view.index)
        chance, zero = self.chances[cell], self.zeros[cell]
        alone = ~zero & (self.zeros.sum(axis=1) == self.zeros.shape[1] - 1)
        return (
            np.column_stack([np.maximum(1 - chance, 1e-16), chance]),
            np.column_stack([alone, zero]),
            np.column_stack([self.less[cell], np.where(zero, self.most_for_a_zero[:, 0], self.more[cell])]),
            self.at_the_bound,
        )


@dataclass
class Resolution(Document):
    """What the predictions so far show of how they were rounded."""

    ends: PackedFloats = field(default_factory=lambda: np.array([[1.0, 1.0, 0, 0, 0, _COARSEST_GUESS]] * 2))
    rows_on_steps: PackedFloats = field(default_factory=lambda: np.zeros(len(_STEPS)))

    @property
    def step(self) -> float | None:
        """The latest resolution, if there have lately been exact 0s or 1s."""
        in_use = self.ends[self.ends[:, _ZEROS] >= _FEWEST_ZEROS_TOLD_OF, _RESOLUTION]
        return float(in_use.max()) if len(in_use) else None

    def read(self, scores: Floats, unassigned: Floats) -> RoundedRows | None:
        """Learn the rounding from the next rows' scores, (n,) or (n, K), and return the rows that it leaves in doubt.

        `unassigned`, (n,), is the probability that each row gave to no class.
        """
        chances, zeros = Forecasts(scores).chances, exact_zeros(scores)
        given = chances * (1 - unassigned[:, None])
        steps, shares = _track_rounding(self.ends, self.rows_on_steps, given, zeros, 2 if scores.ndim == 1 else 1)
        return _in_doubt(chances, zeros, steps, shares, unassigned)

    def reread(self, scores: Floats) -> RoundedRows | None:
        """As `read`, for earlier rows, by the resolution that is known now. It changes nothing."""
        ends = self.ends[: 2 if scores.ndim == 1 else 1]
        if not ends[:, _ZEROS].any():
            return None
        in_use = np.tile(ends[:, _RESOLUTION] * (ends[:, _ZEROS] > 0), (len(scores), 1))
        shares = np.tile(_share_at_the_bound(ends[:, _NEAR], ends[:, _ZEROS]), (len(scores), 1))
        return _in_doubt(Forecasts(scores).chances, exact_zeros(scores), in_use, shares, np.zeros(len(scores)))


def _in_doubt(chances: Floats, zeros: Mask, steps: Floats, shares: Floats, unassigned: Floats) -> RoundedRows | None:
    """The rows with a probability rounded to 0 or near it, and how far off each may be. None if there are none.

    `chances` and the mask `zeros` have shape (n, outcomes). `unassigned`, (n,), is the probability given to no class.
    `steps` is the rounding step (0 to ignore rounding), and `shares` the share of zeros that are truly almost half a
    step. Both have shape (n, 2) for an event, or (n, 1) for several classes.
    """
    if not steps.any():
        return None
    given = chances * (1 - unassigned[:, None])
    near = ~zeros & (given < _NEAR_STEPS * steps)
    rows = np.flatnonzero((near | zeros).any(axis=1))
    chances, zeros, steps = np.maximum(chances[rows], 1e-300), zeros[rows], steps[rows]
    # The most by which the mean of a value's rows differs from it, for a density that falls as fast as 1/p³.
    off = np.where(near[rows], steps**2 / (4 * np.maximum(given[rows], steps) + 1e-300), 0)
    lacking = np.maximum(unassigned[rows, None] + off.sum(axis=1, keepdims=True), 0)
    on_zeros = zeros * (steps / 2 + lacking) / np.maximum(zeros.sum(axis=1, keepdims=True), 1)
    more = off + on_zeros + chances * off.sum(axis=1, keepdims=True)
    less = off + chances * (off + on_zeros).sum(axis=1, keepdims=True)
    return RoundedRows(rows, chances, zeros, more, less, steps / 2, shares[rows]) if len(rows) else None


def _moved(chances: Floats, added: Floats, givers: Mask) -> Floats:
    """Raise `chances` by `added`, taking as much from the outcomes marked `givers` as they can spare, row by row."""
    spare, wanted = (np.sum(each, axis=1, keepdims=True) + 1e-300 for each in (chances * givers, added))
    moved = np.minimum(wanted, _MOST_MOVED * spare)
    return chances * (1 - givers * moved / spare) + added * moved / wanted


def _as_forecasts(chances: Floats) -> Forecasts:
    """`Forecasts` from chances of shape (n, outcomes): log odds for two outcomes, and log probabilities for more."""
    logs = np.log(chances)
    return Forecasts(logs[:, 1] - logs[:, 0] if chances.shape[1] == 2 else logs)


@compiled
def _share_at_the_bound(near: Floats, zeros: Floats) -> Floats:
    """Roughly, the share of exact zeros whose true chance is near the most that rounds to 0, elementwise.

    `near` and `zeros` are recent counts of values just above 0, and at 0. The more zeros for each, the lower it is.
    """
    return np.minimum(np.maximum((near + 1) / (zeros + 1) / 2, _SHARES_AT_THE_BOUND[0]), _SHARES_AT_THE_BOUND[1])


@compiled
def _track_rounding(
    state: Floats, rows_on_steps: Floats, given: Floats, zeros: Mask, ends: int
) -> tuple[Floats, Floats]:
    """Infer, row by row, the step that the probabilities `given`, (n, outcomes), are rounded to. `zeros` marks the 0s.

    `ends` is 2 for an event (near 0 and near 1), or 1 for several classes. `state` and `rows_on_steps` are the running
    counts of a `Resolution`, and are updated in place. Returns the step, which is 0 unless exact zeros have lately
    come, and the share of zeros that are truly almost half a step. Each has shape (n, ends).
    """
    rows, outcomes = given.shape
    steps, counts = np.zeros((rows, ends)), np.empty((2, rows * ends))
    for row in range(rows):
        step = _step_shown(rows_on_steps, given, zeros, row)
        for end in range(ends):
            first, last = (end, end + 1) if ends == 2 else (0, outcomes)
            smallest, near, at_zero = 1.0, 0, 0
            for outcome in range(first, last):
                at_zero += zeros[row, outcome]
                if not zeros[row, outcome]:
                    smallest = min(smallest, given[row, outcome])
                    near += given[row, outcome] < _NEAR_STEPS * state[end, _RESOLUTION]
            if smallest < 0.5:
                state[end, _SMALLEST] = min(state[end, _SMALLEST], smallest)
                state[end, _IN_BLOCK] += 1
            lately = min(state[end, _SMALLEST], state[end, _SMALLEST_BEFORE], _COARSEST_GUESS)
            if state[end, _IN_BLOCK] == _ROWS_A_BLOCK:
                state[end, _SMALLEST_BEFORE], state[end, _SMALLEST], state[end, _IN_BLOCK] = state[end, _SMALLEST], 1, 0
            state[end, _RESOLUTION] = step if step >= lately / _NEAR_STEPS else lately
            counts[0, row * ends + end] = state[end, _NEAR] = _FADING * state[end, _NEAR] + near
            counts[1, row * ends + end] = state[end, _ZEROS] = _FADING * state[end, _ZEROS] + at_zero
            if state[end, _ZEROS] >= _FEWEST_ZEROS:
                steps[row, end] = state[end, _RESOLUTION]
    return steps, _share_at_the_bound(counts[0], counts[1]).reshape(rows, ends)


@compiled
def _step_shown(rows_on_steps: Floats, given: Floats, zeros: Mask, row: int) -> float:
    """The coarsest rounding step that enough consecutive rows, up to `row` of `given`, are multiples of, or else 0.

    `rows_on_steps` has that count for each of `_STEPS`, and is updated with this row, unless the row is certain:
    all its outcomes but one are marked in `zeros`.
    """
    shown = 0.0
    certain = zeros[row].sum() == given.shape[1] - 1
    for index in range(len(_STEPS) - 1, -1, -1):
        on_step = True
        for outcome in range(given.shape[1]):
            # The tolerance takes in decimals that were kept as float32.
            value, step = given[row, outcome], _STEPS[index]
            if not zeros[row, outcome] and abs(value - step * max(np.rint(value / step), 1)) > 6e-8:
                on_step = False
                break
        if not certain:
            rows_on_steps[index] = rows_on_steps[index] + 1 if on_step else 0
        if rows_on_steps[index] >= _ROWS_ON_A_STEP:
            shown = _STEPS[index]
    return shown
