"""How far a fitted recalibration can be trusted, in figures and in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.dependence import describe_dependence
from calmonitor.stats.log_odds import LOG_ODDS_CLIP, Floats, Integers, as_binary, brier_terms, log_loss_terms
from calmonitor.stats.recalibration.curve_fit import SAME_SCORE
from calmonitor.stats.recalibration.interface import Z_95, Fit
from calmonitor.stats.recalibration.lack_of_fit import CurveTest, SegmentTest, misfit_test, segment_tests
from calmonitor.stats.reliability import Reliability
from calmonitor.stats.rounding import describe_rounding, step_of
from calmonitor.stats.special import expit

SEGMENT_LEVEL = 0.05
# The fit's 95% margins should be within a third of the smallest changes that the standard charts look for:
# odds doubled, and the scale halved.
WANTED_SHIFT_MARGIN = math.log(2) / 3
WANTED_SCALE_MARGIN = 0.5 / 3
RARE_CLASS_ROWS = 10
NAMES_SHOWN = 5
Fault = Literal["class_order", "reversed", "dependent", "too_few_rows", "uninformative", "misfit", "false_alarms"]


@dataclass(frozen=True)
class Estimate(Document):
    value: float
    low: float  # Of the 95% interval.
    high: float


@dataclass(frozen=True)
class Stage(Document):
    """The rows' calibration before or after recalibrating."""

    test: str  # What the statistic compares the scores with.
    statistic: float
    degrees_of_freedom: int | float
    p_value: float
    log_loss: float
    brier: float
    reliability: Reliability


@dataclass(frozen=True)
class Replays(Document):
    """A self-test for false alarms. Each replay fits on half of the reference set, and charts the other half."""

    rows_charted: int
    shuffled: int  # How many random halvings could be fitted.
    signalled: int
    allowed: int  # More signals than this would be rare if the promise held.
    signalled_in_order: bool  # The later half, against the earlier.


@dataclass(frozen=True)
class Verdict(Document):
    calibrated_p_value: float  # Of the model as it is, against a flexible curve.
    design_effect: float
    fault: Fault | None  # Why not to monitor with the fit.
    replays: Replays


@dataclass(frozen=True)
class Assessment(Document, name="assessment", format=2):
    recalibration: str
    rows: int
    rows_wanted: int | None  # How many rows would do, if these are too few and that can be told.
    estimates: dict[str, Estimate]
    before: Stage
    after: Stage  # Its test is honest. Its losses and reliability are of the rows fitted on, so slightly flattering.
    segments: list[SegmentTest]
    warnings: list[str]
    verdict: Verdict | None = None  # Given for a fit to `reference`, since format 2.

    @property
    def stages(self) -> dict[str, Stage]:
        return {"before": self.before, "after": self.after}


def assess(
    scores: Floats,
    outcomes: Integers,
    fit: Fit,
    *,
    segments: Sequence[str | None] | None = None,
    classes: Sequence[str] | None = None,
) -> Assessment:
    """Judge `fit` on the rows that it was fitted on. `scores` are the model's own, not yet recalibrated."""
    if segments is not None and len(segments) != len(scores):
        raise InputError(f"There are {len(segments):,} segments for {len(scores):,} rows. Give one per row.")
    outcomes = np.asarray(outcomes, dtype=np.int64)
    recalibrated = fit.apply_scores(scores)
    log_odds, happened = as_binary(recalibrated, outcomes)
    curve = misfit_test(fit, log_odds, happened)
    by_segment = [] if segments is None else segment_tests(log_odds, happened, segments)
    rows_wanted, size_warnings = _judge_size(log_odds, fit)
    estimates = {"gamma": Estimate(fit.gamma, *fit.gamma_interval)}
    if fit.delta_estimate:
        estimates = {"delta": Estimate(*fit.delta_estimate), **estimates}
    return Assessment(
        recalibration=fit.describe(),
        rows=len(scores),
        rows_wanted=rows_wanted,
        estimates=estimates,
        before=_stage("against the fitted recalibration", fit.lrt, fit, scores, outcomes),
        after=_stage("against a more flexible curve", curve.statistic, curve, recalibrated, outcomes),
        segments=by_segment,
        warnings=[
            *fit.warnings,
            *size_warnings,
            *(_rounding_warnings(scores) if fit.is_flexible else _certainty_warnings(scores, outcomes)),
            *([describe_dependence(fit.design_effect)] if fit.design_effect > 1 else []),
            *_curve_warnings(curve, fit),
            *_class_warnings(fit, classes),
            *_segment_warnings(by_segment, "right top predictions" if scores.ndim == 2 else "events"),
        ],
    )


def _stage(test: str, statistic: float, result: Fit | CurveTest, scores: Floats, outcomes: Integers) -> Stage:
    log_loss, brier = (float(terms(scores, outcomes).mean()) for terms in (log_loss_terms, brier_terms))
    reliability = Reliability.of(scores, outcomes)
    return Stage(test, statistic, result.degrees_of_freedom, result.p_value, log_loss, brier, reliability)


def _judge_size(log_odds: Floats, fit: Fit) -> tuple[int | None, list[str]]:
    """If the fit's margins are too wide: how many rows would do, as margins shrink with their root, and a warning."""
    low, high = fit.gamma_interval
    if low <= 0 <= high:
        return None, []  # The fit warns of this itself, and the rows needed could be any number.
    information = max(fit.effective_rows * float(np.mean(expit(log_odds) * expit(-log_odds))), SAME_SCORE)
    shift_margin = Z_95 / math.sqrt(information)
    scale_margin = (high - low) / 2 / abs(fit.gamma)
    shortfall = max(shift_margin / WANTED_SHIFT_MARGIN, scale_margin / WANTED_SCALE_MARGIN) ** 2
    if shortfall <= 1:
        return None, []
    needed = fit.rows * shortfall
    unit = 10 ** max(0, int(math.log10(needed)) - 1)
    wanted = math.ceil(needed / unit) * unit
    scale = f" and the scale to within {scale_margin:.0%}" if scale_margin else ""
    return wanted, [
        f"The reference set is small: its {fit.rows:,} rows fix the odds to within a factor of "
        f"{math.exp(min(shift_margin, 20)):.2f}{scale}. Limits that allow for this error detect later at first, and "
        f"plain limits raise more false alarms than promised. About {wanted:,} rows like these would do."
    ]


def _certainty_warnings(scores: Floats, outcomes: Integers) -> list[str]:
    wrong = int(np.isclose(log_loss_terms(scores, outcomes), LOG_ODDS_CLIP, rtol=1e-9).sum())
    if not wrong:
        return []
    return [
        f"In {wrong:,} of the rows, what happened had been given a probability of exactly 0. Such rows weigh heavily "
        "on the fit. If the probabilities were rounded, set `recalibration: auto`, or give more digits."
    ]


def _rounding_warnings(scores: Floats) -> list[str]:
    step = step_of(scores)
    return [describe_rounding(step, "given the rate that such rows have here")] if step else []


def _curve_warnings(curve: CurveTest, fit: Fit) -> list[str]:
    if not curve.matters:
        return []
    family = fit.family.removesuffix("_multiclass")
    found = (
        f"The {family} recalibration doesn't fit these data: after it, predictions still stray from the outcomes "
        f"by about {curve.gap:.2f} in log odds ({_p(curve.p_value)} against a more flexible curve)."
    )
    if fit.is_flexible:
        return [f"{found} The outcomes may not rise with the predictions throughout: see the reliability diagram."]
    return [f"{found} The charts may signal although nothing has changed. Set `recalibration: auto`, which can bend."]


def _class_warnings(fit: Fit, classes: Sequence[str] | None) -> list[str]:
    if fit.class_estimates is None:
        return []
    counts = fit.class_estimates.rows.tolist()
    names = classes or [f"class {k}" for k in range(len(counts))]
    absent = [name for name, count in zip(names, counts, strict=True) if count == 0]
    rare = [name for name, count in zip(names, counts, strict=True) if 0 < count < RARE_CLASS_ROWS]
    warnings = []
    if absent:
        warnings.append(
            f"The reference set has no rows of {_some(absent)}. The recalibration takes that as a sign of rarity and "
            "lowers the probabilities. If such rows do occur in production, add some."
        )
    if rare:
        warnings.append(
            f"The reference set has fewer than {RARE_CLASS_ROWS} rows of {_some(rare)}. A rare class's shift is "
            "uncertain, and is held near the other classes'."
        )
    return warnings


def _segment_warnings(tests: list[SegmentTest], events: str) -> list[str]:
    off = [test for test in tests if test.p_value < SEGMENT_LEVEL]
    warnings = [
        f"Segment {test.segment!r} is not calibrated even after recalibrating: {test.events:,} {events} in "
        f"{test.rows:,} rows where {test.expected:,.1f} were expected, δ = {test.delta:.2f}, γ = {test.gamma:.2f} "
        f"({_p(test.p_value)}, allowing for {len(tests):,} segments). Its charts may signal although nothing has "
        "changed. Consider a monitor of its own."
        for test in off[:NAMES_SHOWN]
    ]
    if len(off) > NAMES_SHOWN:
        warnings.append(f"The same goes for {_some([repr(test.segment) for test in off[NAMES_SHOWN:]])}.")
    return warnings


def _some(names: list[str]) -> str:
    more = len(names) - NAMES_SHOWN
    separator = "; " if any("," in name for name in names) else ", "
    return separator.join(names[:NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def _p(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
