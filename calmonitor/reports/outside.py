"""Sentences on answers that name no class of the model."""

from calmonitor.reports.wording import counted, percent
from calmonitor.stats.outside import OTHER_NAME, OutsideAnswers

CANT_ADD_A_CLASS = (
    "The built-in fine-tuner can't give the model a new class. Train one that has it, register it, and add the class "
    "to `classes`. `calmonitor export` lists the labelled rows, and so does the manifest of a `retrain.trainer`."
)


def named(found: OutsideAnswers) -> str:
    """Such as "40 answers were `horse` and 3 were `other`"."""
    (name, count), *rest = found.names.items()
    parts = [f"{counted(count, 'answer')} {'was' if count == 1 else 'were'} `{name}`"]
    parts += [f"{count:,} `{name}`" for name, count in rest]
    if more := found.count - sum(found.names.values()):
        parts.append(f"{more:,} of other names")
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def outside_warning(found: OutsideAnswers) -> str:
    taken = "count as mistakes" if found.are_mistakes else "are counted as neither the event nor its absence"
    return f"Of the latest {found.rows:,} labels, {named(found)}. The model has no such class, so they {taken}."


def outside_verdict(found: OutsideAnswers) -> tuple[str, str]:
    """What is wrong, and the figures."""
    figures = (
        f"{named(found)}, about {percent(found.share)} of the stream" if found.count else "all are since corrected"
    )
    return "the answers name classes that the model doesn't have", figures


def what_retraining_needs(found: OutsideAnswers) -> str:
    names = " and ".join(f"`{name}`" for name in found.names if name != OTHER_NAME)
    kinds = names or "whatever `other` stands for"
    if found.are_mistakes:
        needs = f"Retraining needs a model with an output for {kinds}, labelled examples, and the name in `classes`."
    else:
        needs = f"Decide whether {kinds} is the event, and retrain on examples of it. "
        needs += "Then put it in `classes`, and in `event` if so."
    misnamed = " If that is only another name for a class, correct the labels." if names else ""
    return f"{needs}{misnamed} To live with such inputs, dismiss this: their present share then counts as ordinary."
