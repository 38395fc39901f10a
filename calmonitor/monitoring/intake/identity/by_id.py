"""Recognising rows by their id. The prediction must agree too, since ids may be reused."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import sqlalchemy as sa

from calmonitor.inputs.image_names import has_image_suffix, loose_name
from calmonitor.inputs.ordering import stable_hash
from calmonitor.inputs.tables.rows import Rows
from calmonitor.inputs.tables.values.numbers import plain_number
from calmonitor.monitoring.intake.identity import fingerprints
from calmonitor.monitoring.intake.identity.fingerprints import SLACK, UNPAIRED, agree, combined, occurrences
from calmonitor.state import predictions
from calmonitor.state.fingerprints import FingerprintArray
from calmonitor.state.rows import PredictionRow
from calmonitor.stats.log_odds import Floats, Integers, Mask, to_probabilities

_SAME_TIME_SECONDS = 86_400  # A zone or a spreadsheet can move a row's time, but not further than this.
_ROWS_TO_JUDGE_CHANCE = 10  # Fewer are too few to count chance agreements among.
_CLEARLY_THE_SAME = 0.9  # Where this share of rows agree, a few were edited; the ids were not reused.
_SHIFTS = range(1, 9)  # Rows this far apart are unrelated, so their agreements measure chance.


def pair(new: FingerprintArray, own: FingerprintArray, pairs: Integers, *, settings_changed: bool) -> None:
    """Fill the unpaired entries of `pairs`, (n,), with each `new` row's index among its table's earlier rows, `own`.

    The id, prediction and time must agree. If the settings for reading the table have changed, the id is enough.
    """
    places = np.flatnonzero(occurrences(combined(own["key"], own["prediction"])) == 0)
    generations = occurrences(own["key"][places])
    # A file holds one id for several predictions if it came round again after `keep_for`.
    for generation in range(generations.max(initial=-1) + 1):
        among = places[(generations == generation) & (own["key"][places] != 0)]
        if not len(among):
            break
        at = pd.Index(own["key"][among]).get_indexer(new["key"])
        rows = np.flatnonzero((at >= 0) & (pairs == UNPAIRED))
        ours, theirs = new[rows], own[among[at[rows]]]
        same = same_predictions(ours["probability"], theirs["probability"], ours["precision"] + theirs["precision"])
        same &= agree(ours, theirs) & same_times(ours["time"], theirs["time"])
        if settings_changed:  # They may read another column as the prediction, so the id alone decides.
            same |= occurrences(ours["key"]) == 0
        pairs[rows[same]] = among[at[rows[same]]]


def gained_ids(
    connection: sa.Connection, monitor_id: int, rows: Rows, paired: FingerprintArray, gains_id: Mask
) -> dict[str, PredictionRow]:
    """Map each id that has been added to, or changed on, a row read before to that row's stored prediction.

    `gains_id`, (n,), marks those `rows`, and `paired` holds every row's fingerprint. Ids in use are left out.
    """
    wanted = {(rows.ids or ())[index]: int(paired["prediction"][index]) for index in np.flatnonzero(gains_id)}
    stored = predictions.by_id(connection, list(wanted.values()))
    used = predictions.known_keys(connection, monitor_id, list(wanted))
    last_id = {prediction: key for key, prediction in wanted.items() if prediction in stored and key not in used}
    return {key: stored[prediction] for prediction, key in last_id.items()}


def stored_under(
    connection: sa.Connection, monitor_id: int, ids: list[str], indices: list[int], gained: dict[str, PredictionRow]
) -> tuple[dict[str, PredictionRow], dict[str, PredictionRow]]:
    """Look up the `ids` at `indices`. Returns two maps of id to stored prediction: exact, and by number (7 for 007).

    `gained` maps ids to the stored predictions that are about to be renamed to them, which counts as already done.
    """
    wanted, given_up = [ids[index] for index in indices], {row.key for row in gained.values()}
    exact = predictions.by_key(connection, monitor_id, [key for key in wanted if key not in given_up]) | gained
    spellings = keys_by_number(connection, monitor_id, [text for text in wanted if text not in exact])
    # Two spellings in one table are two rows. The `gained` ids count as stored already.
    in_chunk, gained_numbers, twins = set(ids if spellings else ()), set(map(plain_number, gained)), {}
    for text, keys in spellings.items():
        keys = [key for key in keys if key not in given_up]
        if len(keys) == 1 and keys[0] not in in_chunk and plain_number(text) not in gained_numbers:
            twins[text] = keys[0]
    stored = predictions.by_key(connection, monitor_id, list(twins.values()))
    return exact, {text: stored[key] for text, key in twins.items()}


def repeats_of_stored(rows: Rows, indices: list[int], stored: Mapping[str, PredictionRow]) -> dict[int, int]:
    """Row index -> prediction id, for the rows at `indices` that equal the prediction `stored` under their id."""
    assert rows.ids and rows.scores is not None and rows.precision is not None
    size = 0 if rows.scores.ndim == 1 else rows.scores[0].nbytes
    met = {i: row for i in indices if (row := stored.get(rows.ids[i])) and len(row.class_scores or b"") == size}
    if not met:
        return {}
    chosen, scores = np.array(list(met)), predictions.scores_of(list(met.values()))
    precision, tables = rows.precision[chosen], np.array([row.source_id for row in met.values()])
    for table in np.unique(tables):
        precision[tables == table] += fingerprints.precision_of_stored(scores[tables == table])
    same = same_predictions(to_probabilities(rows.scores[chosen]), to_probabilities(scores), precision)
    return {index: met[index].id for index in chosen[same].tolist()}


def same_predictions(new: Floats, old: Floats, precision: Floats) -> Mask:
    """Which of n rows with the same ids have probabilities, (n,) or (n, K), equal to within `precision`, (n,).

    Where ids are reused, a few rounded probabilities agree by chance. So of ten or more rows, none counts as equal
    unless 90% agree, or over twice as many as agree with an unrelated row.
    """

    def equal(others: Floats) -> Mask:
        return np.abs(new - others).reshape(len(new), -1).max(axis=1) <= SLACK * precision

    if not len(new) or new.shape != old.shape:
        return np.zeros(len(new), bool)
    same = equal(old)
    may_be_chance = len(new) >= _ROWS_TO_JUDGE_CHANCE and same.mean() < _CLEARLY_THE_SAME
    if may_be_chance and same.sum() <= 2 * np.mean([equal(np.roll(old, shift, axis=0)).sum() for shift in _SHIFTS]):
        same[:] = False
    return same


def same_times(first: Floats, second: Floats) -> Mask:
    """Whether each pair of times, in seconds, shape (n,), is at most a day apart. A NaN agrees with any time."""
    return ~(np.abs(first - second) > _SAME_TIME_SECONDS)


def spelling_hashes(keys: Sequence[str]) -> list[int | None]:
    """To find an id by its plain spelling: 7 for 007, ab for AB, im0 for day1/im0.png. None for one that is plain."""
    plain = [None if (text := _plain_spelling(key)) == key else text for key in keys]
    hashes = iter(stable_hash([text for text in plain if text]).tolist())
    return [next(hashes) if text else None for text in plain]


def _plain_spelling(key: str) -> str:
    return plain_number(key) or (loose_name(key) if "." in key and has_image_suffix(key) else key.casefold())


def keys_by_number(connection: sa.Connection, monitor_id: int, ids: Sequence[str]) -> dict[str, list[str]]:
    """Map each number in `ids`, which had no exact match, to the stored ids of equal value: 7 -> [007, 7.0]."""
    numbers = {text: number for text in ids if (number := plain_number(text))}
    spelled = [each for text, number in numbers.items() for each in (number, f"{number}.0") if each != text]
    stored = predictions.known_keys(connection, monitor_id, spelled)
    stored |= {*predictions.keys_by_name(connection, monitor_id, stable_hash([*numbers.values()]).tolist())}
    by_number: dict[str | None, list[str]] = {}
    for key in stored:
        by_number.setdefault(plain_number(key), []).append(key)
    return {text: by_number[number] for text, number in numbers.items() if number in by_number}
