"""Sentences on what the inputs are doing."""

from collections.abc import Sequence

from calmonitor.errors import redact
from calmonitor.reports.wording import counted, percent
from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.input_watch.description import Movement

UNKNOWN = "There are too few predictions yet to tell whether the inputs have changed."
STEADY = "The latest inputs are like the earlier ones."
UNSETTLED = "Only labels can tell whether that does harm."
CHECK_FIRST = "The inputs have changed too, so check the camera or the pipeline before you act."
_MOST_LISTED = 10
_LOOKS = {
    "brightness": ("darker", "brighter", "brightness"),
    "contrast": ("lower in contrast", "higher in contrast", "contrast"),
    "sharpness": ("blurrier", "sharper", "sharpness"),
    "size": ("smaller", "larger", "size"),
    "novelty": ("more familiar", "less familiar", "novelty"),
}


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


def harmless_sentence(change: str, since: Accuracy, before: Accuracy | None, *, is_adapted: bool) -> str:
    against = f", against {before.right:.0%} before" if before else ""
    found = "calibrated again now that `adapt` corrects for it" if is_adapted else "still calibrated"
    return (
        f"{change} Checked with {counted(since.rows, 'label')}, {found}, so they now count as normal. "
        f"Accuracy on them is {since.right:.0%}{against}. A fault milder than doubled odds could have been missed."
    )
