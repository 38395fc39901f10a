"""The lines of the decision table that go by how much of the model's separation of the outcomes (d′) is left.

Recalibrating makes the probabilities true again but leaves their ranking as it is. Some loss need not mean retraining:
when outcomes merely get noisier, γ and the AUC fall together, and a new model of the same inputs may do no better. A
loss on inputs unlike the old ones is what training can fix.
"""

from calmonitor.stats.diagnosis.decision import Grounds
from calmonitor.stats.diagnosis.diagnosis import Facts
from calmonitor.stats.diagnosis.facts.comparisons import Comparison
from calmonitor.stats.diagnosis.facts.ranking import Ranking

# Shares of the earlier separation. Under the first, any model needs retraining; under the second, one whose inputs
# have changed does. Above the third, a loss is not worth a mention.
_MOSTLY_LOST, _HELD_UP, _UNCHANGED = 0.5, 0.85, 0.95
# A model that ranks no better than this has nothing for a recalibration to work with.
_USELESS_AUC = 0.6


def separation_lost(facts: Facts) -> Grounds | None:
    """Grounds to retrain, firm if possible, where separation (the AUC as d′) fell too far, overall or in a subgroup."""
    losses = [loss for comparison in facts.separation if (loss := _loss(comparison))]
    return max(losses, key=lambda grounds: grounds.firm, default=None)


def never_separated(facts: Facts) -> Grounds | None:
    """Grounds to retrain where there is no past to compare with, and the predictions rank no better than chance."""
    before, since = facts.separation[0].before, facts.separation[0].since
    # Exactly a half: every prediction is the same, and was never meant to rank.
    if before or not since or since.auc == 0.5 or since.auc >= _USELESS_AUC or not since.low <= 0.5 <= since.high:
        return None
    reason = f"{_say_auc_since(since)}: the predictions barely rank the outcomes, and recalibrating can't change that."
    return Grounds(since.high < _USELESS_AUC, reason)


def separation_is_left(facts: Facts) -> Grounds:
    """Grounds to recalibrate, worded by how the AUC has held up. They are firm if a serious loss of it is ruled out."""
    overall = facts.separation[0]
    before, since = overall.before, overall.since
    if since is None and facts.one_outcome:
        return Grounds(
            False, "Only one outcome has occurred, so discrimination can't be measured. Check the labels first."
        )
    if since is None:
        return Grounds(False, "Too few of the labels since the change are a fair sample to judge ranking by.")
    if before is None:
        return _without_a_past(since)
    if before.low <= 0.5:
        reason = f"The model had little discrimination to lose ({_say_aucs(before, since)}), so recalibrating will do."
        return Grounds(before.high < _USELESS_AUC, reason)
    firm = since.surely_above(_MOSTLY_LOST if overall.inputs == "familiar" else _HELD_UP, before)
    if since.surely_below(1, before) and since.share_kept(before) < _UNCHANGED:
        return Grounds(
            firm,
            f"Discrimination slipped ({_say_aucs(before, since)}), but most of it is left. Recalibrating makes the "
            "probabilities true again; only a better model could win back the rest.",
        )
    finding = "Discrimination held up" if firm else "No loss of discrimination shows yet"
    return Grounds(firm, f"{finding} ({_say_aucs(before, since)}), so recalibrating can fix the probabilities.")


def may_be_new_inputs(overall: Comparison) -> bool:
    """Whether separation has surely fallen at all, and the inputs are not known to be like the earlier ones."""
    before, since = overall.before, overall.since
    return bool(before and since and since.surely_below(1, before)) and overall.inputs != "familiar"


def _loss(comparison: Comparison) -> Grounds | None:
    """Grounds to retrain, if this one comparison shows too great a loss of separation."""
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
    return Grounds(
        firm,
        f"Discrimination {'fell' if since.surely_below(1, before) else 'seems to have fallen'}{where} "
        f"({_say_aucs(before, since, is_new=comparison.is_of_new_rows)}){inputs}. Recalibrating can't win that back.",
    )


def _without_a_past(since: Ranking) -> Grounds:
    """Grounds to recalibrate when there is no earlier AUC to compare with, from the AUC `since` the change alone."""
    if since.auc == 0.5:
        return Grounds(since.high < _USELESS_AUC, f"{_say_auc_since(since)}, so only the rate can be fixed.")
    if since.high < 0.5:
        reason = f"{_say_auc_since(since)}, so the probabilities look reversed. First check which outcome they are for."
        return Grounds(False, reason)
    return Grounds(since.low > 0.5, f"{_say_auc_since(since)}; if that is good enough, recalibrating will do.")


def _say_auc_since(since: Ranking) -> str:
    return f"There is too little from before the change to compare with. The AUC since is {since.auc:.3f}"


def _say_aucs(before: Ranking, since: Ranking, *, is_new: bool = False) -> str:
    if is_new:
        return f"AUC {since.auc:.3f} on these, against {before.auc:.3f} on the earlier rows"
    return f"AUC {before.auc:.3f} before, {since.auc:.3f} since"
