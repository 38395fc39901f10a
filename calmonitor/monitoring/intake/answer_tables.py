"""Taking a table of labels as answers to requests, where nearly all of it is for them.

Labels that were held on picked rows, as complaints are, must be charted no sooner and no later than the answers, or the
order would depend on the outcome. So each has the same chance of going with a table as the requests beside it.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from itertools import compress

import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.state import requests
from calmonitor.state.rows import PredictionRow, RequestRow

# Fewer labels could all be for requests by chance. labelling/answers.py settles those.
_LEAST_ANSWERS = 5
_LEAST_SHARE_REQUESTED = 0.8


def take_answers(connection: sa.Connection, rows: Sequence[PredictionRow]) -> None:
    """These rows, given as they were before, have just had labels stored together."""
    requested = [row for row in rows if row.requested_at is not None]
    if len(requested) < max(_LEAST_ANSWERS, _LEAST_SHARE_REQUESTED * sum(row.pick_chance is not None for row in rows)):
        return
    answered = {row.id for row in requested if requests.is_open(row)}
    fresh = {row.id for row in requested if row.id in answered and row.latest_outcome is None}
    # Mostly held labels: they were answers all along, and have now been sent by themselves.
    are_resent = 2 * len(fresh) < len(answered)
    for epoch_id in {row.epoch_id for row in requested if row.id in answered}:
        times = [row.requested_at or 0 for row in requested if row.epoch_id == epoch_id]
        waiting = list(filter(requests.is_open, requests.made_between(connection, epoch_id, min(times), max(times))))
        taken = [row for row in waiting if row.id in answered] if are_resent else _with_held(waiting, answered, fresh)
        requests.take_as_answered(connection, [row for row in taken if row.latest_outcome is not None])


def _with_held(waiting: Sequence[RequestRow], answered: Container[int], fresh: Container[int]) -> Iterator[RequestRow]:
    """A labeller may or may not pass over rows that have a label, so lots decide which of those go with the answers."""
    alike = defaultdict(list)
    for row in waiting:
        alike[row.pick_reason].append(row)
    for rows in alike.values():
        answers = [row for row in rows if row.id in fresh]
        held = [row for row in rows if row.id not in fresh and row.latest_outcome is not None]
        yield from answers
        if unlabelled := len(rows) - len(held):
            lots = stable_hash([f"{row.key} among {unlabelled}" for row in held]) % unlabelled
            yield from compress(held, lots < len(answers))
        else:
            yield from (row for row in held if row.id in answered)
