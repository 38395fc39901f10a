"""The doubt that labels are wrong, and its outcome, in plain sentences."""

from calmonitor.reports.wording import percent
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.diagnosis.facts.wrong_labels import WrongLabels


def wrong_labels_sentence(diagnosis: Diagnosis) -> str | None:
    """Which rows to label again, or why that is no longer asked. None if it never was, or the labels are at fault."""
    doubt = diagnosis.wrong_labels
    if doubt is None or doubt.are_at_fault:
        return None
    if doubt.are_cleared:
        return f"Wrong labels don't explain this: of the rows that were labelled again, {_answers(doubt)}."
    if doubt.is_open and not diagnosis.doubts_labels and diagnosis.later and not diagnosis.later.rows_to_deadline:
        rows = ", ".join(doubt.unanswered or doubt.listed)
        return f"Mistakes in the labels would explain this as well, and were not ruled out. To do so, check {rows}."
    if not diagnosis.doubts_labels:
        return (
            None
            if doubt.unanswered is None
            else "Later rows fit a change in the model better than wrong labels, so the review no longer waits for any."
        )
    how = "" if doubt.unanswered is None else " Send the labels as usual, changed or not; `to-label` lists the rows."
    these = f"the rest of the {len(doubt.listed)} rows" if doubt.changed or doubt.confirmed else "these rows"
    so_far = f" So far {_answers(doubt)}." if doubt.changed or doubt.confirmed else ""
    return (
        f"Mistakes in the labels would explain this with no change in the model, if about {percent(doubt.rate)} are "
        f"wrong. Before you decide, have {these} labelled again: {', '.join(doubt.unanswered or doubt.listed)}. If "
        f"{doubt.changes_needed} or more change, the labelling is at fault and not the model.{how}{so_far}"
    )


def labels_at_fault(doubt: WrongLabels) -> str:
    """The fault of the data, once enough second labels differ from the first."""
    return (
        f"The labels are at fault: of the rows that were labelled again, {_answers(doubt)}. Others are likely to be "
        "wrong too, so put the labelling right."
    )


def _answers(doubt: WrongLabels) -> str:
    return f"{doubt.changed} changed and {doubt.confirmed} stayed the same"
