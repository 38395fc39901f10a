"""Is a fit good enough to monitor with? Held-out parts of its reference set are put through the charts to see."""

from dataclasses import replace

import numpy as np

from calmonitor.errors import InputError
from calmonitor.stats.charts.design import ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.dependence import order_follows_outcome
from calmonitor.stats.log_odds import Floats, Integers, as_binary
from calmonitor.stats.recalibration.assessment import Fault, Replays, Verdict
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.lack_of_fit import bent_curve_test, misfit_test
from calmonitor.stats.rounding import step_of
from calmonitor.stats.special import bdtrc, logit

_HALVINGS = 4  # Each gives two replays.
# The charts are made eager, so that a short replay says something: a healthy one signals with about these chances.
_CHANCE, _CHANCE_IN_ORDER = 0.05, 0.01
_RARE = 0.01  # A fit fails if a good one would signal in that many replays less often than this.
_FEWEST_ROWS = 100  # Independent ones. Halves of fewer are too small to fit on.
_MOST_ROWS, _MOST_SCORES = 10_000, 500_000  # These bound the time.


def judge(scores: Floats, outcomes: Integers, fit: Fit, family: str, design: ChartDesign) -> Verdict:
    """Check whether `fit`, the reference set's recalibration, is good enough to monitor with. Names its first fault.

    `scores`, (n,) or (n, K), are the model's own, in order, with one row for each group of related rows. Halves of them
    are refitted with the recalibration `family`, and the other halves are run through `design`'s charts.
    """
    replays = _replay(scores, outcomes, family, design, fit.design_effect)
    too_few = len(outcomes) / fit.design_effect < _FEWEST_ROWS or replays.shuffled < _HALVINGS
    faults: dict[Fault, bool] = {
        "reversed": fit.gamma_interval[1] < 0,
        "dependent": fit.design_effect > 1 and (too_few or replays.signalled > replays.allowed),
        "too_few_rows": too_few,
        "uninformative": fit.gamma_interval[0] <= 0,
        "misfit": not fit.is_flexible and misfit_test(fit, *as_binary(fit.apply_scores(scores), outcomes)).matters,
        "false_alarms": replays.signalled > replays.allowed,
    }
    fault = next((kind for kind, found in faults.items() if found), None)
    return Verdict(_calibrated_p_value(scores, outcomes, fit), fit.design_effect, fault, replays)


def _replay(scores: Floats, outcomes: Integers, family: str, design: ChartDesign, design_effect: float) -> Replays:
    """Count how often charts signal on one half of the reference set, given a `family` recalibration of the other half.

    One row in every `design_effect` is kept, to make them independent. They are halved at random several times, each
    half taking both parts, and once in their order. The result also says how many signals chance allows.
    """
    random = np.random.default_rng(design.seed)
    # Shuffling would hide dependence, and put copies of a row on both sides. So dependent rows are thinned first.
    rows = np.arange(0, len(outcomes), round(design_effect))
    most = min(_MOST_ROWS, _MOST_SCORES // design.scores_a_row)
    rows = np.sort(random.permutation(rows)[:most])
    limits = "plain" if design.limits == "monte_carlo" else design.limits
    design = replace(design, limits=limits, draws=None, max_segments=0)

    def signals(fitted: Integers, charted: Integers, chance: float) -> bool | None:
        try:
            fit = fit_recalibration(scores[fitted], outcomes[fitted], family=family)
        except InputError:
            return None
        charts = ChartSet(design.with_budget(max(len(charted), 1) / chance), fit)
        return any(trace.signal.any() for trace in charts.update(fit.apply_scores(scores[charted]), outcomes[charted]))

    found = []
    for _ in range(_HALVINGS):
        first, second = np.array_split(random.permutation(rows), 2)
        found += [signals(first, second, _CHANCE), signals(second, first, _CHANCE)]
    replayed = len(found) - found.count(None)
    allowed = next(count for count in range(replayed + 1) if bdtrc(count, replayed, _CHANCE) < _RARE)
    earlier, later = np.array_split(rows, 2)
    in_order = not order_follows_outcome(scores, outcomes) and bool(signals(earlier, later, _CHANCE_IN_ORDER))
    return Replays(len(later), replayed, found.count(True), allowed, in_order)


def _calibrated_p_value(scores: Floats, outcomes: Integers, fit: Fit) -> float:
    """The p-value for the raw scores being calibrated: `fit`'s own test and one for curvature, joined by Bonferroni.

    Rounded scores get only the second, since the fit's own would blame the model for a rounded 0.
    """
    log_odds, happened = as_binary(scores, outcomes)
    step = step_of(scores)
    if step:
        log_odds = np.clip(log_odds, logit(step / 4), -logit(step / 4))
    bent = bent_curve_test(log_odds, happened, line_was_fitted=False, design_effect=fit.design_effect).p_value
    return bent if step else min(1.0, 2 * min(bent, fit.p_value))
