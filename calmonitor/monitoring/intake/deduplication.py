"""How a stored prediction is recognised when it is met again: moved, read twice, or already removed by retention."""

import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from calmonitor.inputs.batches import within
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.values.numbers import plain_number
from calmonitor.inputs.tables.values.precision import probability_precision
from calmonitor.state import marks, predictions, retention
from calmonitor.state.marks import MarkArray
from calmonitor.state.rows import PredictionContent, PredictionRow, PrunedRow, SourceRow
from calmonitor.stats.log_odds import Floats, to_probabilities

# GPUs multiply in TensorFloat-32, which has three digits.
_SAME_IMAGE_SCORE = 0.01
_ROW_NUMBER = re.compile(r"#(\d+)(?:\.\d+)?$")
_ROWS_TO_JUDGE_CHANCE = 10


def same_image_scores(first: Floats, second: Floats) -> bool:
    """Apart from rounding on another device."""
    return np.shape(first) == np.shape(second) and bool(
        np.abs(first - second).max() <= _SAME_IMAGE_SCORE * max(1, np.abs(first).max())
    )


def chief_probability(scores: Floats) -> Floats:
    return to_probabilities(scores) if scores.ndim == 1 else np.exp(scores.max(axis=1))


def precision_of_stored(scores: Floats) -> Floats:
    """They may have been written as probabilities or as log odds."""
    if scores.ndim == 2:
        return probability_precision(np.exp(scores), log_odds=False)
    column = scores[:, None]
    as_probabilities = probability_precision(to_probabilities(scores)[:, None], log_odds=False)
    return np.maximum(as_probabilities, probability_precision(column, log_odds=True))


def same_predictions(new: Floats, old: Floats, precision: Floats) -> NDArray[np.bool_]:
    """For rows with the same id, whether their probabilities are equal to the digits written.

    When a counter starts again, a few rounded ones agree by chance. So if about as many agree with the next row's,
    and most don't agree, none is the same.
    """

    def equal(others: Floats) -> NDArray[np.bool_]:
        return np.abs(new - others).reshape(len(new), -1).max(axis=1) <= 1.001 * precision

    if not len(new) or new.shape != old.shape:
        return np.zeros(len(new), bool)
    same = equal(old)
    is_chance = len(new) >= _ROWS_TO_JUDGE_CHANCE and same.mean() < 0.9
    if is_chance and same.sum() <= 2 * np.mean([equal(np.roll(old, shift, axis=0)).sum() for shift in range(1, 9)]):
        same[:] = False
    return same


def number_hashes(keys: Sequence[str]) -> list[int | None]:
    """For the ids that are a number, but don't spell it plainly."""
    numbers = [None if (number := plain_number(key)) == key else number for key in keys]
    hashes = iter(stable_hash([number for number in numbers if number]).tolist())
    return [next(hashes) if number else None for number in numbers]


def keys_by_number(connection: sa.Connection, monitor_id: int, ids: Sequence[str]) -> dict[str, list[str]]:
    """For ids that no prediction has as written: the predictions' ids that are the same number."""
    numbers = {text: number for text in ids if (number := plain_number(text))}
    spelled = [each for text, number in numbers.items() for each in (number, f"{number}.0") if each != text]
    stored = predictions.known_keys(connection, monitor_id, spelled)
    stored |= {*predictions.keys_by_number(connection, monitor_id, stable_hash([*numbers.values()]).tolist())}
    by_number: dict[str | None, list[str]] = {}
    for key in stored:
        by_number.setdefault(plain_number(key), []).append(key)
    return {text: by_number[number] for text, number in numbers.items() if number in by_number}


def has_made_up_id(source: SourceRow, key: str) -> bool:
    return source.kind == "table" and key.startswith(f"{source.path}#")


def marks_of_stored(connection: sa.Connection, source: SourceRow) -> MarkArray:
    """For a table that has no marks of its own: as much of them as its predictions show."""
    found = []
    for page in predictions.of_source(connection, source):
        for _, alike in groupby(page, key=lambda row: len(row.class_scores or b"")):
            found.append(_marks_of_page(source, list(alike)))
    return marks.joined(found)


def _marks_of_page(source: SourceRow, rows: list[PredictionContent]) -> MarkArray:
    scores, made = predictions.scores_of(rows), marks.blank(len(rows))
    numbered = [has_made_up_id(source, row.key) and _ROW_NUMBER.search(row.key) for row in rows]
    made["key"] = np.where([bool(each) for each in numbered], 0, stable_hash([row.key for row in rows]))
    made["number"] = [int(each[1]) if each else 0 for each in numbered]
    made["prediction"], made["time"] = [row.id for row in rows], np.array([row.time for row in rows], np.float64)
    made["probability"], made["precision"] = chief_probability(scores), precision_of_stored(scores)
    made["label"], made["is_first"] = -1, True
    return made


def content(score: Floats, time: float | None) -> str:
    """What stands for a removed row with no id, where its table has no marks."""
    return f"{np.asarray(score, '<f4').tobytes().hex()}@{time}"


def remember(connection: sa.Connection, source: SourceRow, rows: Sequence[PredictionRow]) -> None:
    """Keep what it takes to recognise rows that are about to be removed. They are of one epoch."""
    scores = predictions.scores_of(rows)
    hashes, probabilities = stable_hash([row.key for row in rows]).tolist(), chief_probability(scores).tolist()
    named = [index for index, row in enumerate(rows) if not has_made_up_id(source, row.key)]
    pruned = [PrunedRow(hashes[index], probabilities[index], rows[index].time) for index in named]
    retention.remember_ids(connection, source.monitor_id, pruned)
    if source.kind == "batch":
        in_source = [within(source.path, row.key) for row in rows]
    else:
        in_source = [content(scores[i], row.time) for i, row in enumerate(rows) if has_made_up_id(source, row.key)]
    retention.remember_in_source(connection, source.id, stable_hash(in_source))
