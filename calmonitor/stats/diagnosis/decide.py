"""The one place that recommends. docs/explanation/diagnosis.md has the same table, and a test compares the two."""

import math
from collections.abc import Callable
from dataclasses import fields, replace

from calmonitor.stats.diagnosis.decision import Decision, Grounds
from calmonitor.stats.diagnosis.diagnosis import Diagnosis, Facts, ReportedFacts
from calmonitor.stats.diagnosis.facts.honesty import is_surely_honest
from calmonitor.stats.diagnosis.separation import never_separated, separation_is_left, separation_lost

# The log odds that other rows must give against a fault for "only here" to be firm. The unfamiliar rows' fault is
# fitted to them, and so overstated, which makes it easier to refute.
_FIRM_AGAINST_SEGMENTS, _FIRM_AGAINST_FAMILIAR = math.log(20), math.log(100)
_CALIBRATED_LEVEL = 0.05


def decision_table() -> list[tuple[str, Decision, Callable[[Facts], Grounds | None]]]:
    """The rules for a signal, first match winning: (finding, recommendation, function giving its grounds or None)."""
    return [
        ("The data are at fault", "dismiss", _data_at_fault),
        ("The fault has passed", "dismiss", _fault_has_passed),
        ("The epoch has ended", "dismiss", _epoch_has_ended),
        ("Worse but honest", "retrain", _worse_but_honest),
        ("The inputs are unfamiliar", "retrain", _inputs_are_unfamiliar),
        ("Separation is lost", "retrain", separation_lost),
        ("There never was any", "retrain", never_separated),
        ("Only the unfamiliar rows are off", "retrain", _only_unfamiliar_rows),
        ("Only one segment is off", "retrain", _only_one_segment),
        ("Anything else", "recalibrate", _recalibrating_will_do),
    ]


def decide(facts: Facts) -> Diagnosis:
    """Recommend by the first rule of `decision_table` that fits. It is never firm if the data leave room for doubt."""
    decision, (firm, reason) = _first_line_that_fits(facts)
    is_in_doubt = facts.data_faults or facts.one_outcome or facts.design_effect > 1 or facts.uneven_answers
    is_in_doubt = is_in_doubt or facts.doubts_labels
    if decision == "retrain" and facts.retraining_obstacle:
        reason = f"{reason} {facts.retraining_obstacle}"
    reported = {field.name: getattr(facts, field.name) for field in fields(ReportedFacts)}
    return Diagnosis(**reported, recommendation=decision, firm=bool(firm and not is_in_doubt), reason=reason)


def _first_line_that_fits(facts: Facts) -> tuple[Decision, Grounds]:
    """The recommendation and grounds of the first rule in `decision_table` that applies to the facts."""
    return next((decision, grounds) for _, decision, fits in decision_table() if (grounds := fits(facts)))


def _data_at_fault(facts: Facts) -> Grounds | None:
    """Grounds, never firm, to dismiss a signal where the data are faulty, as when a column gives the outcome away."""
    if not facts.data_faults:
        return None
    return Grounds(False, "A new fit or a new model would learn that fault from these rows.")


def _fault_has_passed(facts: Facts) -> Grounds | None:
    """Firm grounds to dismiss, where the rows after the signal show that the fault has ended."""
    if not facts.has_passed:
        return None
    return Grounds(
        True,
        f"The {facts.rows_after_signal:,} predictions after the signal look calibrated, and are enough to rule out a "
        "change even half the size of what led up to it. It was a passing disturbance or a false alarm.",
    )


def _epoch_has_ended(facts: Facts) -> Grounds | None:
    """Grounds to dismiss a signal of a model that is no longer in use. They say what would have been recommended."""
    if facts.ended_epoch is None:
        return None
    decision, (firm, reason) = _first_line_that_fits(replace(facts, ended_epoch=None))
    return Grounds(
        firm,
        "First check the model now in use, whose labels are still to come: it may have the same fault. "
        f"Epoch {facts.ended_epoch} has ended, so there is nothing left to {decision}. {reason}",
    )


def _worse_but_honest(facts: Facts) -> Grounds | None:
    """Grounds to retrain where accuracy fell and the probabilities said that it would."""
    if facts.fall != "honest" or not facts.accuracy:
        return None
    return Grounds(
        is_surely_honest(facts.accuracy),
        "The model is worse but honest: its inputs have become harder, and its probabilities say so. There is nothing "
        "for a recalibration to fix. Check the inputs; only a better model can win the accuracy back.",
    )


def _inputs_are_unfamiliar(facts: Facts) -> Grounds | None:
    """Grounds to retrain where novelty rose with the change. One recalibration can't suit new inputs and old alike."""
    if not (facts.novelty and facts.novelty.is_likely):
        return None
    found = f"The evidence {'lies' if facts.novelty.is_clear else 'seems to lie'} on unfamiliar inputs"
    reason = (
        f"{found}, and many inputs have changed. First check the camera or the pipeline; if they are as they should "
        "be, retrain."
        if facts.novelty.most_have_moved
        else f"{found}, such as kinds that the model never saw, and recalibrating can't fix those. If they look "
        "damaged, check the camera or the pipeline first."
    )
    otherwise, grounds = _first_line_that_fits(replace(facts, novelty=None))
    return Grounds(facts.novelty.is_clear or (otherwise == "retrain" and grounds.firm), reason)


def _only_unfamiliar_rows(facts: Facts) -> Grounds | None:
    """Grounds to retrain where the unfamiliar inputs' chart signalled, and the familiar ones speak against a fault."""
    if facts.familiar_rows >= 0:
        return None
    return Grounds(
        facts.familiar_rows < -_FIRM_AGAINST_FAMILIAR,
        "The evidence lies on unfamiliar inputs. The familiar ones show no such change, and recalibrating would put "
        "them wrong. If the unfamiliar ones look damaged, check the camera or the pipeline first.",
    )


def _only_one_segment(facts: Facts) -> Grounds | None:
    """Grounds to retrain where a segment's chart signalled, and the other rows speak against a fault."""
    if facts.other_segments >= 0:
        return None
    return Grounds(
        facts.other_segments < -_FIRM_AGAINST_SEGMENTS,
        "The other segments show no such change, and one recalibration serves them all, so recalibrating would put "
        "them wrong. Look for the cause in this segment; then retrain, or give it a monitor of its own.",
    )


def _recalibrating_will_do(facts: Facts) -> Grounds:
    """Grounds to recalibrate: firm if the AUC surely held up enough, miscalibration shows, and no input seems new."""
    firm, reason = separation_is_left(facts)
    looks_calibrated = not facts.band.is_clearly_off and facts.fit and facts.fit.p_value > _CALIBRATED_LEVEL
    if facts.novelty and facts.novelty.is_possible:
        doubt = "But the inputs may have become less familiar, which would call for retraining: look at the examples."
        return Grounds(False, f"{reason} {doubt}")
    return Grounds(firm and not looks_calibrated, reason)
