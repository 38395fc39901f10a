"""Which predictions to ask labels for. Nothing here sees an outcome.

A row's chance is the sum of two parts. One is the same for every row. The other is for a familiar row that the model is
unsure of, or an unfamiliar one that it is sure of. So the chance depends on nothing but the score and the stratum,
which is what the charts' null is conditional on. Rows are drawn systematically in a random order, so that each has
exactly its chance and their number is what the chances add up to.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self, get_args

import numpy as np
import scipy

from calmonitor.documents import Document
from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.log_odds import Floats, Integers, Mask, top_log_odds
from calmonitor.stats.stored_arrays import ListedMatrix

# Those of a check on changed inputs are explained in input_watch/picks.py.
CheckReason = Literal["changed", "changed/segment", "changed/uncertain", "changed/random"]
Reason = Literal["random", "uncertain", "novel", "review", CheckReason]
CHECK_REASONS: tuple[CheckReason, ...] = get_args(CheckReason)
# These are requested apart from the routine picks, and beyond their budget.
EXTRA_REASONS: tuple[Reason, ...] = (*CHECK_REASONS, "review")


class Mix(NamedTuple):
    """Shares of the budget."""

    random: float
    uncertain: float
    novel: float


MIX = Mix(0.13, 0.12, 0.75)
MIX_WITHOUT_NOVELTY = Mix(0.75, 0.25, 0)
# Beside `on_change`, which finds the new kinds that are common. The rare ones still need some novel picks.
MIX_BESIDE_CHECKS = Mix(0.4, 0.25, 0.35)

# How much a row is wanted, by band of absolute log odds: 0 to 1, 1 to 2, and so on.
_BANDS = np.arange(8)
UNCERTAIN = (2 + 2 * np.cosh(_BANDS + 0.5)) ** -2  # The square of p(1 − p).
# A mistake on an unfamiliar row says little where the model had said that it was guessing.
_NOVEL = np.array([0.15, 0.4, 0.8, 1, 1, 1, 1, 1])
# Chances are scaled to fit the budget on the rows of a draw, and on earlier ones if it has fewer than this.
_ROWS_TO_SCALE_ON = 200
# Earned requests are spread over at least this many groups, so that a group's own size hardly raises its chance.
_GROUPS_TO_SPREAD_ON = 20

# Uncertain rows test the fit where the model makes its mistakes. A reference with fewer has next to no rows there, so
# the fit is an extrapolation, and labels heaped on it would make a healthy monitor signal.
LEAST_MISTAKES = 25


def mix_for(reference: Accuracy | None, with_novelty: bool, mix: Mix = MIX) -> Mix:
    """The shares of the budget. `mix` is the one for rows that have novelty."""
    mix = mix if with_novelty else MIX_WITHOUT_NOVELTY
    return mix if knows_uncertain_rows(reference) else Mix(mix.random + mix.uncertain, 0, mix.novel)


def knows_uncertain_rows(reference: Accuracy | None) -> bool:
    return reference is None or (1 - reference.right) * reference.independent_rows >= LEAST_MISTAKES


def bands_of(scores: Floats) -> Integers:
    """Each row's index into `UNCERTAIN`."""
    return np.digitize(np.abs(scores if scores.ndim == 1 else top_log_odds(scores)), _BANDS[1:])


def draw_systematically(chances: Floats, position: float, random: np.random.Generator) -> tuple[Integers, float]:
    """The rows picked as their chances are added up in a random order from `position`, and the position after them."""
    order = random.permutation(len(chances))
    # Rounded, or chances that add up to a whole number could fall a last bit short of it.
    totals = np.round(position + np.cumsum(chances[order]), 9)
    return order[np.diff(np.floor(totals), prepend=0) > 0], float(totals[-1] % 1)


class Draw(NamedTuple):
    chances: Floats
    reasons: list[Reason | None]
    """None for a row that was not picked. Those picked as "random" are a fair sample of all."""


@dataclass
class Picker(Document):
    """What is carried from draw to draw."""

    seed: int
    position: float
    """The running sum of chances, from a random start, less its whole part. A row is picked where it passes 1."""
    rows: int = 0
    unspent: float = 0.0
    kinds: ListedMatrix = field(default_factory=lambda: np.zeros((2, len(_BANDS))))
    """How many of the latest rows were familiar, and how many not, in each band."""

    @classmethod
    def start(cls, seed: int) -> Self:
        return cls(seed, float(np.random.default_rng(seed).random()))

    def draw(
        self, scores: Floats, unfamiliar: Mask | None, share: float, most: float = math.inf, mix: Mix | None = None
    ) -> Draw:
        """Pick about `share` of the next rows. Over all draws, the chances never add up to more than that."""
        bands = bands_of(scores)
        strata = np.zeros(len(scores), np.intp) if unfamiliar is None else unfamiliar.astype(np.intp)
        self.rows += len(scores)
        self.kinds = self.kinds * min(1, max(_ROWS_TO_SCALE_ON - len(scores), 0) / max(self.kinds.sum(), 1))
        np.add.at(self.kinds, (strata, bands), 1)
        parts = self._parts(share, mix or mix_for(None, unfamiliar is not None))[:, strata, bands]
        chances, allowed = np.minimum(parts.sum(axis=0), 1), self.unspent + share * len(scores)
        scale = min(1.0, min(allowed, most) / chances.sum())
        chances, fair_chance = scale * chances, scale * min(parts[0, 0], 1)
        self.unspent = min(max(allowed - float(chances.sum()), 0.0), share * _ROWS_TO_SCALE_ON)

        random = np.random.default_rng([self.seed, self.rows])
        picked, self.position = draw_systematically(chances, self.position, random)
        reasons: list[Reason | None] = [None] * len(scores)
        for row in picked.tolist():
            is_fair = random.random() * chances[row] < fair_chance
            reasons[row] = "random" if is_fair else "novel" if strata[row] else "uncertain"
        return Draw(chances, reasons)

    def share_of_groups(self, groups: int, earned: float) -> float:
        """The share to `draw` of rows that stand for so many new `groups`, when all their rows have `earned` requests.

        What that draw won't spend is saved for later groups. A large group may differ in its outcomes, so it must not
        be picked for the requests that it has earned itself.
        """
        saved = self.unspent + earned
        share = min(1.0, saved / max(groups, _GROUPS_TO_SPREAD_ON))
        self.unspent = min(max(saved - share * groups, 0.0), _ROWS_TO_SCALE_ON)
        return share

    def _parts(self, share: float, mix: Mix) -> Floats:
        """The chance for each reason, stratum and band. What a part can't spend, the others get."""
        shares = self.kinds / self.kinds.sum()
        wants = np.ones((3, *shares.shape))
        wants[1, 0], wants[1, 1], wants[2, 0], wants[2, 1] = UNCERTAIN, 0, 0, _NOVEL
        means = np.sum(wants * shares, axis=(1, 2))
        parts = wants * np.divide(mix, means, out=np.zeros(3), where=means > 0)[:, None, None]

        def overspent(scale: float) -> float:
            return float(np.sum(shares * np.minimum(scale * parts.sum(axis=0), 1))) - share

        for_all = 1 / parts[0, 0, 0]
        return parts * (
            scipy.optimize.brentq(overspent, 0, for_all, xtol=1e-300) if overspent(for_all) > 0 else for_all
        )
