"""The one place that recommends. docs/explanation/diagnosis.md has the same table, and a test compares the two."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Literal

from calmonitor.stats.diagnosis.decision import Decision, Grounds
from calmonitor.stats.diagnosis.diagnosis import Diagnosis, Facts, ReportedFacts
from calmonitor.stats.diagnosis.facts.honesty import is_surely_honest
from calmonitor.stats.diagnosis.facts.lasting_fall import LastingFall
from calmonitor.stats.diagnosis.facts.later_rows import WORTHWHILE_GAIN
from calmonitor.stats.diagnosis.separation import (
    may_be_new_inputs,
    never_separated,
    separation_is_left,
    separation_lost,
)

AdaptOutcome = Literal["review", "absorb", "wait"]
# The log odds that other rows must give against a fault for "only here" to be firm. The unfamiliar rows' fault is
# fitted to them, and so overstated, which makes it easier to refute.
_FIRM_AGAINST_SEGMENTS, _FIRM_AGAINST_FAMILIAR = math.log(20), math.log(100)
# After this many rows, a refit that pays is firm though it is still unclear whether a new model would pay more.
_ROWS_TO_TELL_FROM_RETRAINING = 1000


def decision_table() -> list[tuple[str, Decision, Callable[[Facts], Grounds | None]]]:
    """The rules for a signal, first match winning: (finding, recommendation, function giving its grounds or None)."""
    return [
        ("The data are at fault", "dismiss", _data_at_fault),
        ("The fault doesn't go on", "dismiss", _fault_is_over),
        ("The epoch has ended", "dismiss", _epoch_has_ended),
        ("The answers lie outside the classes", "retrain", _answers_lie_outside),
        ("Worse but honest", "retrain", _worse_but_honest),
        ("Only the changed inputs are off", "retrain", _only_changed_inputs),
        ("The inputs are unfamiliar", "retrain", _inputs_are_unfamiliar),
        ("Separation is lost", "retrain", separation_lost),
        ("There never was any", "retrain", never_separated),
        ("A refit wouldn't win it back", "retrain", _fall_outlasts_a_refit),
        ("Only the unfamiliar rows are off", "retrain", _only_unfamiliar_rows),
        ("Only some segments are off", "retrain", _only_some_segments),
        ("It costs too little", "dismiss", _costs_too_little),
        ("Anything else", "recalibrate", _recalibrating_will_do),
    ]


def decide(facts: Facts) -> Diagnosis:
    """Recommend by the first rule of `decision_table` that fits.

    A call to act is firm only once the fault has gone on after the signal, and nothing is while the data leave room
    for doubt. At the deadline all is firm, but of such data only a monitor's dismissal: the rest takes a person.
    """
    decision, (firm, reason) = _first_line_that_fits(facts)
    is_in_doubt = facts.data_faults or facts.one_outcome or facts.uneven_answers or facts.doubts_labels
    if _is_due(facts):
        firm = not is_in_doubt or (decision == "dismiss" and facts.holds_up_a_monitor)
    else:
        firm = firm and not is_in_doubt and (decision == "dismiss" or _goes_on(facts))
    if decision == "recalibrate" and facts.refit_lacks:
        firm, reason = False, f"{reason} It can't be made yet: {facts.refit_lacks}"
    if decision == "retrain" and facts.retraining_obstacle:
        reason = f"{reason} {facts.retraining_obstacle}"
    reported = {field.name: getattr(facts, field.name) for field in fields(ReportedFacts)}
    needed = None if firm or is_in_doubt else _labels_needed(facts, decision)
    if facts.doubts_labels and facts.wrong_labels and not facts.wrong_labels.beats_a_refit:
        needed = _rounded_up(facts.later.rows_to_deadline / facts.share_seen)
    found = Diagnosis(**reported, recommendation=decision, firm=bool(firm), reason=reason, labels_needed=needed)
    # A fixed refit is turned down on a wandering stream even where it has gained.
    is_left_unfixed = decision == "dismiss" and facts.later.wanders and facts.later.refit.gain >= WORTHWHILE_GAIN
    would_help = found.could_be_followed and (facts.has_recurred or is_left_unfixed)
    return replace(found, suggests_adapt=would_help and not facts.is_adapted)


def outcome_under_adapt(found: Diagnosis) -> AdaptOutcome:
    """What becomes of a signal where the fit follows the labels. Only what no recalibration can fix opens a review.

    A first sign of that is enough, except where such signs come and go: on a wandering stream, with harder inputs,
    or in the few rows behind recall and precision.
    """
    assert found.later
    if found.data_faults or (found.doubts_labels and found.wrong_labels and found.wrong_labels.beats_a_refit):
        return "review"
    if found.one_outcome:
        return "wait"
    comes_and_goes = found.later.wanders or found.fall == "honest" or found.event_rate is not None
    if found.recommendation == "retrain":
        return "wait" if comes_and_goes and not found.firm else "review"
    if found.recommendation == "recalibrate" and not comes_and_goes and may_be_new_inputs(found.discrimination[0]):
        return "review"
    return "absorb" if found.later.are_enough or found.firm else "wait"


def _first_line_that_fits(facts: Facts) -> tuple[Decision, Grounds]:
    """The recommendation and grounds of the first rule in `decision_table` that applies to the facts."""
    may_retrain = facts.lasting_fall is None or facts.lasting_fall.reaches_drop
    lines = [(decision, fits) for _, decision, fits in decision_table() if may_retrain or decision != "retrain"]
    decision, grounds = next((decision, grounds) for decision, fits in lines if (grounds := fits(facts)))
    if decision == "retrain" and facts.lasting_fall and not facts.lasting_fall.is_sure(facts.later.design_effect):
        return decision, grounds._replace(firm=False)
    return decision, grounds


def _goes_on(facts: Facts) -> bool:
    """Whether the rows after the signal show the fault, or else the unfamiliar inputs that came with it."""
    # A new class is no matter of chance, and that a change in the inputs lasts is seen with no labels.
    if facts.outside or (facts.changed_inputs and facts.later.bear_out_the_chart):
        return True
    return facts.later.goes_on or (facts.later.are_enough and facts.novelty is not None and facts.novelty.is_clear)


def _is_due(facts: Facts) -> bool:
    """Whether the review has waited as long as any should."""
    return not facts.later.rows_to_deadline


def _labels_needed(facts: Facts, decision: Decision) -> int:
    """About how many more labels will make the recommendation firm."""
    later = facts.later
    rows = min(later.rows_to_deadline, later.rows_to_be_sure(of_dismissal=decision == "dismiss"))
    return _rounded_up(rows / facts.share_seen)


def _rounded_up(labels: float) -> int:
    """To one digit, and to at least 100."""
    unit = 10 ** int(math.log10(max(labels, 100)))
    return max(1, math.ceil(labels / unit)) * unit


def _data_at_fault(facts: Facts) -> Grounds | None:
    """Grounds to dismiss a signal where the data are faulty, as when a column gives the outcome away."""
    if not facts.data_faults:
        return None
    return Grounds(False, "A new fit or a new model would learn that fault from these rows.")


def _fault_is_over(facts: Facts) -> Grounds | None:
    """Grounds to dismiss, where the latest rows speak against the fault, or the deadline came with no sign of it."""
    later = facts.later
    if facts.changed_inputs and facts.changed_inputs.have_gone_back:
        return Grounds(True, "The fault came with a change in the inputs, and they are now as they were before.")
    if facts.outside:
        found = f"few of the latest {later.quiet_rows:,} answers, if any, lie outside the classes"
        return Grounds(True, f"The fault doesn't go on: {found}.") if later.chart_has_fallen else None
    # A few new kinds do too little harm for a thousand rows to show, so such a fault only seems to be over.
    if later.seems_over and (later.was_real or not (facts.novelty and facts.novelty.is_likely)):
        what = "It was real, but it has passed" if later.was_real else "It was a false alarm, or a brief disturbance"
        found = f"the latest {later.quiet_rows:,} labelled predictions look calibrated, and speak against it"
        return Grounds(later.is_over, f"The fault doesn't go on: {found}. {what}.")
    if _is_due(facts) and not _goes_on(facts) and not later.seems_off:
        found = f"the {later.rows:,} labelled predictions after the signal don't bear it out"
        return Grounds(
            True, f"The fault doesn't go on: {found}. If it is there after all, the charts will signal again."
        )
    return None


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


def _answers_lie_outside(facts: Facts) -> Grounds | None:
    return Grounds(True, "No recalibration can give the model a class that it lacks.") if facts.outside else None


def _worse_but_honest(facts: Facts) -> Grounds | None:
    """Grounds to retrain where accuracy fell and the probabilities said that it would."""
    if facts.fall != "honest" or not facts.accuracy:
        return None
    return Grounds(
        is_surely_honest(facts.accuracy),
        "The model is worse but honest: its inputs have become harder, and its probabilities say so. There is nothing "
        "for a recalibration to fix. Check the inputs; only a better model can win the accuracy back.",
    )


def _only_changed_inputs(facts: Facts) -> Grounds | None:
    """Grounds to retrain where a check found the fault on one segment, or on the kinds of row that have grown."""
    if not (facts.changed_inputs and facts.changed_inputs.is_confined):
        return None
    return Grounds(
        True,
        "The fault lies on the inputs that have changed. One recalibration serves all inputs, so it would put the "
        "others wrong. If the new ones look damaged, mend the camera or the pipeline. If they are here to stay, "
        "retrain.",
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


def _fall_outlasts_a_refit(facts: Facts) -> Grounds | None:
    """Grounds to retrain where recall or precision would stay low after a refit. One that pays gets any doubt."""
    fall, effect = facts.lasting_fall, facts.later.design_effect
    if not (fall and fall.outlasts_a_refit(effect, surely=facts.later.refit_pays)):
        return None
    reason = f"{_say_refitted(fall)} Check the inputs; only a better model can win it back at this `threshold`."
    return Grounds(fall.outlasts_a_refit(effect, surely=True), reason)


def _only_unfamiliar_rows(facts: Facts) -> Grounds | None:
    """Grounds to retrain where the unfamiliar inputs' chart signalled, and the familiar ones speak against a fault."""
    if facts.familiar_rows >= 0:
        return None
    return Grounds(
        facts.familiar_rows < -_FIRM_AGAINST_FAMILIAR,
        "The evidence lies on unfamiliar inputs. The familiar ones show no such change, and recalibrating would put "
        "them wrong. If the unfamiliar ones look damaged, check the camera or the pipeline first.",
    )


def _only_some_segments(facts: Facts) -> Grounds | None:
    """Grounds to retrain where some segments carry the evidence, and the other rows speak against a fault."""
    if facts.other_segments >= 0:
        return None
    return Grounds(
        facts.other_segments < -_FIRM_AGAINST_SEGMENTS,
        "The other segments show no such change, taken together. One recalibration serves them all, so it would put "
        "them wrong. Look for the cause where the evidence lies; then retrain, or give that a monitor of its own.",
    )


def _costs_too_little(facts: Facts) -> Grounds | None:
    """Grounds to dismiss, where a refit gains too little on the rows after the signal, or hasn't by the deadline."""
    later, fall = facts.later, facts.lasting_fall
    if not (later.refit_seems_idle or (_is_due(facts) and not later.refit_pays)):
        return None
    if later.refit.gain >= WORTHWHILE_GAIN and later.wanders:
        reason = (
            f"The fault doesn't go on steadily enough for a fixed refit: {_say_trial(facts)}, but the stream wanders."
        )
    elif later.refit.gain >= WORTHWHILE_GAIN:
        reason = f"It costs too little to be sure that a refit would pay: {_say_trial(facts)}, but that may be chance."
    else:
        reason = f"It costs too little to matter: {_say_trial(facts)}."
    if fall is None or fall.reaches_drop:
        return Grounds(later.refit_is_idle, reason)
    reason = f"{reason} {_say_long_run(fall)}, so it has not fallen by `{fall.rate}_drop`."
    return Grounds(later.refit_is_idle and fall.is_sure(later.design_effect), reason)


def _recalibrating_will_do(facts: Facts) -> Grounds:
    """Grounds to recalibrate: firm once a refit has paid, has rows enough, and is surely not a case for retraining."""
    later, (has_held_up, reason) = facts.later, separation_is_left(facts)
    if later.are_enough:
        trial = _say_trial(facts)
        reason = f"{trial[0].upper()}{trial[1:]}. {reason}"
    if (fall := facts.lasting_fall) and fall.refitted:
        reason = f"{reason} {_say_refitted(fall)}"
    if facts.novelty and facts.novelty.is_possible:
        doubt = "But the inputs may have become less familiar, which would call for retraining: look at the examples."
        has_held_up, reason = False, f"{reason} {doubt}"
    is_right_remedy = has_held_up or later.rows >= _ROWS_TO_TELL_FROM_RETRAINING
    return Grounds(later.refit_pays and is_right_remedy and not later.rows_for_a_precise_fit, reason)


def _say_long_run(fall: LastingFall) -> str:
    lately, long_run = fall.lately.right, fall.long_run.right
    return f"{fall.rate.capitalize()} is {lately:.1%} of late, against {long_run:.1%} in the long run"


def _say_refitted(fall: LastingFall) -> str:
    assert fall.refitted
    return f"{_say_long_run(fall)}, and recalibrating would make it {fall.refitted.right:.1%}."


def _say_trial(facts: Facts) -> str:
    gain = facts.later.refit.gain
    result = f"cut log loss by {gain:.{0 if gain >= 0.03 else 1}%}" if gain >= 0.0005 else "did no better"
    return f"tried on the labels that came after the signal, a refit {result}"
