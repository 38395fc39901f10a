"""Recognising a labeller's table: one whose labels are nearly all for requested rows. They answer those requests.

A label that came unasked on a picked row, such as a complaint, is *held*. It must be charted no sooner and no later
than the answers, or the order would depend on the outcome. So it goes with a table as often as the other requests do.
"""

from collections.abc import Container, Iterator, Sequence
from itertools import compress

import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.state import requests
from calmonitor.state.rows import PredictionRow, RequestRow

_LEAST_ANSWERS = 5  # Fewer labels could all be for requests by chance. answers.py settles those.
_LEAST_SHARE_REQUESTED = 0.8  # Unasked labels fall mostly on rows that weren't picked. A labeller's seldom do.


def take_answers(connection: sa.Connection, rows: Sequence[PredictionRow], *, are_answers: bool) -> None:
    """Mark the requests of `rows` as answered, if enough of them were requested to show that a labeller sent them.

    `rows` are the predictions that one table has just labelled, as they were before it did. That they
    `are_answers` needs no showing where `to-label` made the table.
    """
    requested = [row for row in rows if row.requested_at is not None]
    least = max(_LEAST_ANSWERS, _LEAST_SHARE_REQUESTED * sum(row.pick_chance is not None for row in rows))
    if len(requested) < least and not are_answers:
        return
    answered = {row.id for row in requested if requests.is_open(row)}
    fresh = {row.id for row in requested if row.id in answered and row.latest_outcome is None}
    # If most of its labels were already held, they were answers all along, and have now been sent by themselves. So
    # are any in a table from `to-label`, whose labeller has then not passed over such rows.
    are_resent = 2 * len(fresh) < len(answered) or (are_answers and fresh != answered)
    for epoch_id in {row.epoch_id for row in requested if row.id in answered}:
        times = [row.requested_at or 0 for row in requested if row.epoch_id == epoch_id]
        waiting = list(filter(requests.is_open, requests.made_between(connection, epoch_id, min(times), max(times))))
        taken = [row for row in waiting if row.id in answered] if are_resent else _to_close(waiting, answered, fresh)
        requests.take_as_answered(connection, [row for row in taken if row.latest_outcome is not None])


def _to_close(waiting: Sequence[RequestRow], answered: Container[int], fresh: Container[int]) -> Iterator[RequestRow]:
    """Yield the open requests for labels, of those `waiting`, that a labeller's table closes.

    `answered` has the ids of those in the table, and `fresh` of those that had no label before it, which all close.
    Requests that already had a label, unasked, are closed at random, at the rate at which the others were answered.
    """
    for reason in {row.pick_reason for row in waiting}:
        rows = [row for row in waiting if row.pick_reason == reason]
        answers = [row for row in rows if row.id in fresh]
        held = [row for row in rows if row.id not in fresh and row.latest_outcome is not None]
        yield from answers
        # A labeller may or may not pass over rows that have a label, so which of those it sent says nothing.
        if unlabelled := len(rows) - len(held):
            lots = stable_hash([f"{row.key} among {unlabelled}" for row in held]) % unlabelled
            yield from compress(held, lots < len(answers))
        else:
            yield from (row for row in held if row.id in answered)
