"""Which labels are news: those that neither their file, nor a file that it replaces or copies, has given before."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calmonitor.inputs.tables.rows import Rows
from calmonitor.monitoring.intake.identity.fingerprints import by_chunk, combined, fingerprints_of, occurrences
from calmonitor.monitoring.intake.identity.memory import TableMemory
from calmonitor.state.fingerprints import FingerprintArray, joined
from calmonitor.stats.log_odds import Mask

_CHANCE_OF_A_FALSE_COPY = 1e-6  # A false copy loses real labels, so it takes a few dozen varied ones to tell a copy.
_SHARE_RELABELLED = 0.5  # Once a later file has labelled this share of a file's ids, a repeat of it takes that back.


class ClassifiedLabels(NamedTuple):
    """A chunk of n rows of labels, and what `LabelNews.of` says of them. Each array has shape (n,)."""

    rows: Rows
    fingerprints: FingerprintArray
    is_news: Mask
    is_correction: Mask


class LabelClassifier:
    """Classifies the rows of one reading of a table of labels, in the table's order."""

    def __init__(self, memory: TableMemory) -> None:
        self.memory = memory
        self.news: LabelNews | None = None

    def classify(self, chunks: Sequence[Rows]) -> Iterator[ClassifiedLabels]:
        """Yield each chunk with masks of the labels not given before, and of those that correct an earlier one."""
        new = fingerprints_of(chunks)
        self.news = self.news or LabelNews(self.memory, _copied_files(self.memory, new))
        is_news, is_correction = self.news.of(new)
        if self.memory.lacks_fingerprints:  # What it gave before is unknown, so each id's last label is offered.
            is_news = (new["label"] > 0) & ~pd.Index(new["key"]).duplicated(keep="last")
        for rows, part in by_chunk(chunks):
            yield ClassifiedLabels(rows, new[part], is_news[part], is_correction[part])


class LabelNews:
    """The labels that a table, the files that it replaces and the `copied` files gave before this reading."""

    def __init__(self, memory: TableMemory, copied: Sequence[FingerprintArray] = ()) -> None:
        own = memory.own[memory.own["label"] > 0]
        given = joined([own, *memory.replaced.values(), *copied])
        pairs, self.unclaimed = np.unique(combined(given["key"], given["label"]), return_counts=True)
        self.pairs = pd.Index(pairs)
        keys, last = np.unique(own["key"][::-1], return_index=True)
        self.keys, self.last_labels = pd.Index(keys), own["label"][::-1][last]
        self.has_changed = np.zeros(len(keys), bool)

    def of(self, new: FingerprintArray) -> tuple[Mask, Mask]:
        """Two masks, (n,): `new` labels not given before, and corrections of earlier ones. Pass each row only once."""
        pairs, is_news, corrects = combined(new["key"], new["label"]), new["label"] > 0, np.zeros(len(new), bool)
        if len(self.pairs):
            at = self.pairs.get_indexer(pairs)
            is_old = (at >= 0) & (occurrences(pairs) < self.unclaimed[at])
            np.subtract.at(self.unclaimed, at[is_old], 1)
            is_news &= ~is_old
        if len(self.keys):
            at = self.keys.get_indexer(new["key"])
            known = (at >= 0) & (new["label"] > 0)
            # The rows for one id may be read far apart, and once the first has counted, so must the rest.
            is_news |= known & self.has_changed[at]
            corrects = known & ~np.isin(at, at[known & (new["label"] == self.last_labels[at])])
            self.has_changed[at[corrects]] = True
            is_news |= corrects & (occurrences(new["key"][::-1])[::-1] == 0)
        return is_news, corrects


def _copied_files(memory: TableMemory, new: FingerprintArray) -> list[FingerprintArray]:
    """The fingerprints of recent label files that `new` repeats in full, beyond chance, unless relabelled since."""
    source = memory.source
    if source.kind != "labels" or not (memory.reading.is_whole_table or source.resume is None) or not len(new):
        return []
    with memory.monitor.read() as connection:
        latest = memory.latest_tables(connection, len(new), has_ids=True)
    pairs = pd.Index(combined(new["key"], new["label"])).unique()
    found, labelled_later = [], np.empty(0, np.int64)
    for table in reversed([each for source_id, each in latest.items() if source_id not in memory.replaced]):
        if (
            (pairs.get_indexer(combined(table["key"], table["label"])) >= 0).all()
            and chance_of_agreement(table["label"]) ** len(table) < _CHANCE_OF_A_FALSE_COPY
            and np.isin(table["key"], labelled_later).mean() < _SHARE_RELABELLED
        ):
            found.append(table)
        labelled_later = np.append(labelled_later, table["key"])
    return found[::-1]


def chance_of_agreement(labels: NDArray[np.integer]) -> float:
    """The chance that two of these labels, shape (n,), drawn at random, are equal."""
    return float(np.sum((np.unique(labels, return_counts=True)[1] / len(labels)) ** 2))
