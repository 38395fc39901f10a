"""Telling the user that the classes seem to be listed in the wrong order, and which order fits."""

from collections.abc import Sequence

import numpy as np

from calmonitor.stats.class_order import better_order
from calmonitor.stats.log_odds import Integers

_MOST_LISTED = 30


def wrong_order(classes: Sequence[str], answers: Integers, labels: Integers, setting: str) -> str | None:
    """`answers` are the rows' highest outputs, and `labels` their places in `classes`, or negative for none."""
    known = labels >= 0
    if len(set(classes)) < len(classes) or not (found := better_order(answers[known], labels[known], len(classes))):
        return None
    names, right = [classes[index] for index in found.classes], found.right_reordered
    order = f"[{', '.join(names)}]"
    if len(classes) > _MOST_LISTED:
        moved = [f"{new} for {old}" for old, new in zip(classes, names, strict=True) if old != new]
        order = f"an order with {', '.join(moved[:6])}" + (" and more" if moved[6:] else "")
        # Image folders are numbered so. With many classes, few rows can't show each one's place.
        alphabetical = float(np.mean(np.argsort(classes)[answers[known]] == labels[known]))
        order, right = (
            ("alphabetical order", alphabetical) if alphabetical > 0.8 * right and moved[6:] else (order, right)
        )
    return (
        f"The order of the classes seems wrong. As listed, the top answer is right {found.right_as_listed:.0%} of the "
        f"time, and as {order} it is right {right:.0%}. Give {setting} in the order of the model's outputs."
    )


def wrong_names(
    answers: Sequence[str], labels: Sequence[str], classes: Sequence[str] | None, setting: str
) -> str | None:
    """The same for top answers, whose names are compared with the labels'. Those of `classes` must be spelled alike."""
    names = list(classes or sorted({*answers, *labels}))
    places = {name: index for index, name in enumerate(names)}
    pairs = [(places[a], places[b]) for a, b in zip(answers, labels, strict=True) if a in places and b in places]
    said, known = np.array(pairs, np.int64).reshape(-1, 2).T
    if classes:
        return wrong_order(classes, said, known, setting)
    if not (found := better_order(said, known, len(names))):
        return None
    commonest = int(np.bincount(said, (found.classes[said] == known) & (said != known)).argmax())
    return (
        f"The answers and the labels seem to name classes differently: where the answer is {names[commonest]!r}, the "
        f"label is mostly {names[found.classes[commonest]]!r}. Name them alike."
    )
