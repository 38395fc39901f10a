"""Recalibrate, retrain or dismiss, and why.

Recalibrating makes the probabilities true again but leaves their ranking as it is. So the question is how much of the
model's separation of the outcomes (d′) is left. Some loss need not mean retraining: when outcomes merely get noisier,
γ and the AUC fall together, and a new model of the same inputs may do no better. A loss on inputs unlike the old ones
is what training can fix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from calmonitor.stats.diagnosis.comparisons import Comparison
from calmonitor.stats.diagnosis.decision import Decision
from calmonitor.stats.diagnosis.ranking import Ranking

# Shares of the earlier separation.
_MOSTLY_LOST = 0.5
_HELD_UP = 0.85
_UNCHANGED = 0.95
_USELESS_AUC = 0.6


@dataclass(frozen=True)
class Advice:
    decision: Decision
    firm: bool
    reason: str


def advise_dismissal(rows_after_signal: int) -> Advice:
    return Advice(
        "dismiss",
        True,
        f"The {rows_after_signal:,} predictions after the signal look calibrated, and are enough to rule out a "
        "change even half the size of what led up to it. It was a passing disturbance or a false alarm.",
    )


def advise(overall: Comparison, corners: Sequence[Comparison]) -> Advice:
    """From discrimination over all rows, and in the corners that carry the evidence."""
    losses = [loss for comparison in (overall, *corners) if (loss := _loss(comparison))]
    if losses:
        return max(losses, key=lambda advice: advice.firm)
    before, since = overall.before, overall.since
    if since is None:
        reason = "Only one outcome has occurred, so discrimination can't be measured. Check the labels first."
        return Advice("recalibrate", False, reason)
    if before is None:
        return _without_a_past(since)
    if before.low <= 0.5:
        reason = f"The model had little discrimination to lose ({_figures(before, since)}), so recalibrating will do."
        return Advice("recalibrate", before.high < _USELESS_AUC, reason)
    firm = since.surely_above(_MOSTLY_LOST if overall.inputs == "familiar" else _HELD_UP, before)
    if since.surely_below(1, before) and since.share_kept(before) < _UNCHANGED:
        reason = (
            f"Discrimination slipped ({_figures(before, since)}), but most of it is left. Recalibrating makes the "
            "probabilities true again; only a better model could win back the rest."
        )
    else:
        finding = "Discrimination held up" if firm else "No loss of discrimination shows yet"
        reason = f"{finding} ({_figures(before, since)}), so recalibrating can fix the probabilities."
    return Advice("recalibrate", firm, reason)


def _loss(comparison: Comparison) -> Advice | None:
    before, since = comparison.before, comparison.since
    if before is None or since is None or before.low <= 0.5:
        return None
    unfamiliar = comparison.inputs in ("unfamiliar", "seem_unfamiliar")
    firm = since.surely_below(_HELD_UP if comparison.inputs == "unfamiliar" else _MOSTLY_LOST, before)
    if comparison.where and not unfamiliar:
        # These rows were picked for looking bad, so nothing short of proof counts.
        lost = firm
    else:
        kept = since.share_kept(before)
        lost = kept < _MOSTLY_LOST or (unfamiliar and kept < _HELD_UP and since.surely_below(1, before))
    if not lost:
        return None
    where = f" {comparison.where}" if comparison.where else ""
    verb = "is" if comparison.inputs == "unfamiliar" else "seems"
    inputs = f", and the model {verb} less sure of its inputs than it was" if unfamiliar and not where else ""
    return Advice(
        "retrain",
        firm,
        f"Discrimination {'fell' if since.surely_below(1, before) else 'seems to have fallen'}{where} "
        f"({_figures(before, since)}){inputs}. Recalibrating can't win that back.",
    )


def _without_a_past(since: Ranking) -> Advice:
    start = f"There is too little from before the change to compare with. The AUC since is {since.auc:.3f}"
    # Exactly a half: every prediction is the same, and was never meant to rank.
    if since.auc == 0.5:
        return Advice("recalibrate", since.high < _USELESS_AUC, f"{start}, so only the rate can be fixed.")
    if since.high < 0.5:
        reason = f"{start}, so the probabilities look reversed. First check which outcome they are for."
        return Advice("recalibrate", False, reason)
    if since.auc < _USELESS_AUC and since.low <= 0.5:
        reason = f"{start}: the predictions barely rank the outcomes, and recalibrating can't change that."
        return Advice("retrain", since.high < _USELESS_AUC, reason)
    return Advice("recalibrate", since.low > 0.5, f"{start}; if that is good enough, recalibrating will do.")


def _figures(before: Ranking, since: Ranking) -> str:
    return f"AUC {before.auc:.3f} before, {since.auc:.3f} since"
