"""Sentences on what the inputs are doing."""

from collections.abc import Sequence
from typing import NamedTuple

from calmonitor.errors import redact
from calmonitor.reports.wording import counted, percent
from calmonitor.stats.input_watch.check import PARTS, ROWS_FOR_A_LABEL, Check
from calmonitor.stats.input_watch.description import Movement
from calmonitor.stats.input_watch.harm import CHECKED_ODDS, CHECKED_POINTS

UNKNOWN = "There are too few predictions yet to tell whether the inputs have changed."
STEADY = "The latest inputs are like the earlier ones."
UNSETTLED = "Only labels can tell whether that does harm."
NOT_CLEARED = "The labels have not shown that to be harmless."
CHECK_FIRST = "The inputs have changed too, so check the camera or the pipeline before you act."
NO_LABELS_NEEDED = "No labels are requested until they change, so harm that leaves them as they are won't be seen."
_MOST_LISTED = 10
_LOOKS = {
    "brightness": ("darker", "brighter", "brightness"),
    "contrast": ("lower in contrast", "higher in contrast", "contrast"),
    "sharpness": ("blurrier", "sharper", "sharpness"),
    "size": ("smaller", "larger", "size"),
    "novelty": ("more familiar", "less familiar", "novelty"),
}


class Harmless(NamedTuple):
    """How a change was found to do no harm."""

    by_a_check: bool
    is_adapted: bool
    is_underconfident: bool


def change_sentence(segment: str | None, noun: str, movements: Sequence[Movement], since: str) -> str:
    """Such as "dock's images are much darker since 3 March 2026". A `segment` of None is the whole stream."""
    looks = [_look(each) for each in movements if each.measure in _LOOKS][:2]
    subject = f"The {noun}" if segment is None else f"{segment}'s {noun}"
    return f"{subject} {'are ' + ' and '.join(looks) if looks else 'have changed'} since {since}."


def others_sentence(segments: Sequence[str | None]) -> list[str]:
    """For the changed segments that get no sentence of their own, if there are any."""
    named = ", ".join(map(str, segments[:_MOST_LISTED])) + (", and more" if len(segments) > _MOST_LISTED else "")
    return [f"Also changed: {named}."] if segments else []


def _look(movement: Movement) -> str:
    down, up, name = _LOOKS[movement.measure]
    if movement.direction is None:
        return f"different in {name}"
    return ("much " if movement.is_far else "") + (up if movement.direction == "up" else down)


def score_sentence(movement: Movement, *, multiclass: bool) -> str:
    if movement.direction is None:
        return "The model's probabilities for them are spread differently."
    much, is_up = "much " if movement.is_far else "", movement.direction == "up"
    if multiclass:
        return f"The model is {much}{'more' if is_up else 'less'} sure of them."
    return f"The model gives them {much}{'higher' if is_up else 'lower'} probabilities."


def mix_sentence(name: str, shares: tuple[float, float] | None) -> str:
    figures = f", {percent(shares[1])} against {percent(shares[0])}" if shares else ""
    return f"The mix of predicted classes has moved toward {name}{figures}."


def extent_sentence(share: float, where: tuple[str, str] | None, segment: str | None) -> str:
    mostly = f", mostly where {where[0]} is {where[1]}" if where else ""
    amount = "nearly all" if share > 0.9 else f"{percent(share)} or more"
    return f"That is {amount} of {'the' if segment is None else 'its'} rows{mostly}."


def how_to_see(paths: Sequence[str]) -> list[str]:
    """A sentence, if there are any `paths`. Secrets in their addresses are left out."""
    return [f"To see some, open {', '.join(map(redact, paths))}."] if paths else []


def harmless_sentence(change: str, labels: int, accuracy: tuple[float, float | None], found: Harmless) -> str:
    """`accuracy` is since the change, and before it if that is known."""
    since, before = accuracy
    against = "" if before is None else f", against {before:.0%} before"
    verdict = "calibrated again now that `adapt` corrects for it" if found.is_adapted else "still calibrated"
    missed = f"Accuracy on them is {since:.0%}{against}. A fault milder than doubled odds could have been missed."
    if found.by_a_check:
        verdict = "no worse than it says, though less sure than it could be" if found.is_underconfident else verdict
        missed = (
            f"By the model's own probabilities its accuracy on them is {since:.0%}{against}. These labels could have "
            f"missed odds that are off by under {CHECKED_ODDS} times, and on the new rows about twice the mistakes or "
            f"{100 * CHECKED_POINTS:.0f} points more."
        )
    return f"{change} Checked with {counted(labels, 'label')}, {verdict}, so they now count as normal. {missed}"


def check_sentence(check: Check, budget: int, labels: int, *, is_sure: bool) -> str:
    """Where a check stands that has no verdict. So many `labels` have been charted since the change."""
    to_label = f"`calmonitor to-label` lists {counted(check.waiting, 'request')}"
    if not check.parts:
        return "Labels will be requested " + ("once there are rows to pick." if is_sure else "if that lasts.")
    if check.parts == 1 and check.waiting:
        return f"To tell whether that does harm, {to_label}."
    unsettled = f"With {counted(labels, 'label')}, it is not settled whether that does harm."
    if check.has_parts_left(budget) or (check.parts <= PARTS and check.waiting):
        return f"{unsettled} {to_label if check.waiting else 'More will be requested as new rows come'}."
    slowly = f"{unsettled} One more is requested for every {ROWS_FOR_A_LABEL} predictions"
    return f"{slowly}, and {to_label}." if check.waiting else f"{slowly}."
