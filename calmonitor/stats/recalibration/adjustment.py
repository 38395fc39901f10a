"""An adjustment: a small change, of a shift and a scale, to scores that are already recalibrated.

It is a vector whose last entry is the scale less 1. The others are shifts: one of the log odds where there are two
outcomes, and otherwise one for each class. All zeros change nothing.
"""

from typing import NamedTuple

import numpy as np

from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers
from calmonitor.stats.special import log_softmax

_SCALE_PRECISION = 4.0  # Beforehand, a scale is 1 ± ½.
_MOST_STEPS, _MOST_HALVINGS, _SETTLED_NATS = 25, 20, 0.01


class Slopes(NamedTuple):
    """The log loss of some rows under an adjustment, with the log likelihood's gradient and information there.

    The information is block diagonal, of shape (blocks, size, size): one block of 2 for two outcomes. With more classes
    it is only the diagonal, so that a thousand of them take a thousand numbers.
    """

    loss: float
    gradient: Floats
    information: Floats


def no_adjustment(scores_a_row: int) -> Floats:
    return np.zeros(2 if scores_a_row <= 2 else scores_a_row + 1)


def adjust(scores: Floats, adjustment: Floats) -> Floats:
    """Adjust log odds, shape (n,), or log probabilities, shape (n, K)."""
    if scores.ndim == 1:
        return adjustment[0] + (1 + adjustment[1]) * scores
    return log_softmax((1 + adjustment[-1]) * scores + class_shifts(adjustment), axis=1)


def class_shifts(adjustment: Floats) -> Floats:
    """The shift of each class's log probability, shape (K,)."""
    return adjustment[0] * np.array([-0.5, 0.5]) if len(adjustment) == 2 else adjustment[:-1]


def pack(adjustment: Floats) -> bytes:
    """As it is stored and served: in half precision, little-endian, so that a thousand classes fit in an MLflow tag."""
    return adjustment.astype("<f2").tobytes()


def unpack(packed: bytes) -> Floats:
    return np.frombuffer(packed, "<f2").astype(np.float64)


def plain_scores(scores: Floats) -> Floats:
    """Scores as `slopes` takes them: two classes as log odds, and none so extreme that one row outweighs the rest."""
    if scores.ndim == 2 and scores.shape[1] == 2:
        scores = scores[:, 1] - scores[:, 0]
    return scores.clip(-LOG_ODDS_CLIP, LOG_ODDS_CLIP)


def slopes(scores: Floats, outcomes: Integers | Floats, weights: Floats, adjustment: Floats) -> Slopes:
    """Of rows with these `plain_scores`. `outcomes` may be probabilities instead, in the shape of the scores."""
    adjusted = adjust(scores, adjustment)
    if scores.ndim == 1:
        softplus = np.logaddexp(0, adjusted)
        chances = np.exp(adjusted - softplus)
        surplus, variances = weights * (outcomes - chances), weights * chances * (1 - chances)
        both = variances @ scores
        information = np.array([[[variances.sum(), both], [both, variances @ scores**2]]])
        loss = float(weights @ (softplus - outcomes * adjusted))
        return Slopes(loss, np.array([surplus.sum(), surplus @ scores]), information)
    chances = np.exp(adjusted)
    happened = outcomes if outcomes.ndim == 2 else outcomes[:, None] == np.arange(scores.shape[1])
    centred = scores - np.einsum("ik,ik->i", chances, scores)[:, None]
    gradient = np.append(weights @ (happened - chances), weights @ np.einsum("ik,ik->i", happened, centred))
    diagonal = np.append(weights @ (chances * (1 - chances)), weights @ np.einsum("ik,ik->i", chances, centred**2))
    return Slopes(-weights @ np.einsum("ik,ik->i", happened, adjusted), gradient, diagonal[:, None, None])


def as_blocks(diagonal: Floats) -> Floats:
    """A diagonal matrix, of an entry for each of an adjustment's, in the shape of `Slopes.information`."""
    return np.diag(diagonal)[None] if len(diagonal) == 2 else diagonal[:, None, None]


def newton_step(information: Floats, gradient: Floats) -> Floats:
    """Solve block by block. Both may have a leading axis, for several adjustments at once."""
    step = np.linalg.solve(information, gradient.reshape(*information.shape[:-1], 1))
    return np.asarray(step, np.float64).reshape(gradient.shape)


def vague_precision(adjustment: Floats) -> Floats:
    """Of a prior around no adjustment. The more classes there are, the less any one is expected to move."""
    return np.append(np.full(len(adjustment) - 1, max(1, (len(adjustment) - 1) / 2)), _SCALE_PRECISION)


def fit_adjustment(scores: Floats, outcomes: Integers | Floats, weights: Floats) -> Floats:
    """The likeliest adjustment for rows as `slopes` takes them. A vague prior keeps it finite on any rows."""
    best = no_adjustment(scores[0].size)
    prior = vague_precision(best)

    def penalised(adjustment: Floats) -> Slopes:
        loss, gradient, information = slopes(scores, outcomes, weights, adjustment)
        loss += float(prior @ adjustment**2) / 2
        return Slopes(loss, gradient - prior * adjustment, information + as_blocks(prior))

    at_best = penalised(best)
    for _ in range(_MOST_STEPS):
        step = newton_step(at_best.information, at_best.gradient)
        if step @ at_best.gradient / 2 < _SETTLED_NATS:
            break
        for _ in range(_MOST_HALVINGS):
            if (trial := penalised(best + step)).loss < at_best.loss:
                best, at_best = best + step, trial
                break
            step = step / 2
    return best
