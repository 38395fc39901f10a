"""Making and comparing fingerprints: the few numbers by which a row is known again. state/fingerprints.py has them."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby

import numpy as np
import sqlalchemy as sa

from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.rows import Rows
from calmonitor.inputs.tables.values.precision import probability_precision
from calmonitor.state import fingerprints, predictions
from calmonitor.state.fingerprints import FingerprintArray
from calmonitor.state.rows import PredictionContent, SourceRow
from calmonitor.stats.log_odds import Floats, Integers, Mask, to_probabilities

UNPAIRED = -1  # In place of the index of a row's earlier self.
SLACK = 1.001  # Widens a tolerance, so that a difference of exactly that size passes despite floating-point error.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_ROW_NUMBER = re.compile(r"#(\d+)(?:\.\d+)?$")
_ZERO_DECIMALS = re.compile(r"\.0$|(?<=\d)\.0+$")


def fingerprints_of(chunks: Sequence[Rows]) -> FingerprintArray:
    """Each row's fingerprint (id hash, number, probability, time, label), not yet linked to a stored prediction."""
    made = fingerprints.blank(sum(map(len, chunks)))
    for rows, part in by_chunk(chunks):
        new = made[part]
        new["number"], new["label"] = rows.numbers, rows.label_codes
        if rows.ids:
            new["key"] = label_id_hashes(rows.ids) if rows.scores is None else stable_hash(rows.ids)
        if rows.scores is not None and len(rows):
            new["probability"], new["precision"] = top_probability(rows.scores), rows.precision
            new["time"] = np.nan if rows.times is None else rows.times
    return made


def by_chunk(chunks: Sequence[Rows]) -> Iterator[tuple[Rows, slice]]:
    """Each chunk, with its slice of an array that has one entry for each row of all the chunks."""
    for rows, end in zip(chunks, accumulate(map(len, chunks)), strict=True):
        yield rows, slice(end - len(rows), end)


def stored_fingerprints(connection: sa.Connection, source: SourceRow) -> FingerprintArray:
    """The fingerprints of all the rows that a table has held, rebuilt from its predictions if none were stored."""
    if source.kind != "table" or source.has_fingerprints:
        return fingerprints.of_source(connection, source.id)
    return fingerprints.joined(
        _rebuilt(source, list(of_one_width))
        for page in predictions.of_source(connection, source)
        for _, of_one_width in groupby(page, key=lambda row: len(row.class_scores or b""))
    )


def _rebuilt(source: SourceRow, rows: list[PredictionContent]) -> FingerprintArray:
    """Fingerprints made from stored predictions, which don't show what label their rows had."""
    scores, made = predictions.scores_of(rows), fingerprints.blank(len(rows))
    numbered = [has_made_up_id(source, row.key) and _ROW_NUMBER.search(row.key) for row in rows]
    made["key"] = np.where([bool(each) for each in numbered], 0, stable_hash([row.key for row in rows]))
    made["number"] = [int(each[1]) if each else 0 for each in numbered]
    made["prediction"], made["time"] = [row.id for row in rows], np.array([row.time for row in rows], np.float64)
    made["probability"], made["precision"] = top_probability(scores), precision_of_stored(scores)
    made["label"], made["is_first"] = -1, True
    return made


def has_made_up_id(source: SourceRow, key: str) -> bool:
    """Whether a prediction's id is the `file#row` that a row with no id is given."""
    return source.kind == "table" and key.startswith(f"{source.path}#")


def label_id_hashes(ids: Sequence[str]) -> Integers:
    """Hashes of the ids in a table of labels, equal for 7, 7.0 and 7.00, as pandas and spreadsheets write all three."""
    return stable_hash([_ZERO_DECIMALS.sub("", text) if text.endswith("0") else text for text in ids])


def top_probability(scores: Floats) -> Floats:
    """Each row's probability of the event, from log odds (n,), or of its top class, from log probabilities (n, K)."""
    return to_probabilities(scores) if scores.ndim == 1 else np.exp(scores.max(axis=1))


def precision_of_stored(scores: Floats) -> Floats:
    """How far rounding may have moved each stored prediction, (n,) or (n, K), as a probability. Shape (n,)."""
    if scores.ndim == 2:
        return probability_precision(np.exp(scores), log_odds=False)
    # They may have been written as probabilities or as log odds.
    as_probabilities = probability_precision(to_probabilities(scores)[:, None], log_odds=False)
    return np.maximum(as_probabilities, probability_precision(scores[:, None], log_odds=True))


def agree(new: FingerprintArray, old: FingerprintArray) -> Mask:
    """Whether each pair of fingerprints, shape (n,), has the same prediction, to the digits written."""
    return np.abs(new["probability"] - old["probability"]) <= SLACK * (new["precision"] + old["precision"])


def occurrences(values: Integers) -> Integers:
    """For each value, how many equal ones come before it: [5, 7, 5] gives [0, 0, 1]."""
    order = np.argsort(values, kind="stable")
    starts = np.searchsorted(values[order], values[order])
    counted = np.empty(len(values), np.int64)
    counted[order] = np.arange(len(values)) - starts
    return counted


def combined(first: Integers, second: Integers) -> Integers:
    """A hash of each pair `(first[i], second[i])`, so that pairs can be compared as single numbers. Shape (n,)."""
    return (first.astype(np.uint64) * _MULTIPLIER + second.astype(np.uint64)).astype(np.int64)
