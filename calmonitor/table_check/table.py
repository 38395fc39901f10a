"""`check`'s table, in the order in which it is charted."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from pathlib import Path
from time import time
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from calmonitor.errors import InputError
from calmonitor.inputs.ordering import group_numbers, stable_hash
from calmonitor.inputs.tables.columns.names import column_key
from calmonitor.inputs.tables.formats.frames import Frame
from calmonitor.inputs.tables.reader import read_table, table_name
from calmonitor.inputs.tables.request import Request, SettingStyle, listed, option_name, quoted
from calmonitor.inputs.tables.rows import Note, Rows
from calmonitor.reports.wording import counted
from calmonitor.stats.dependence import order_follows_outcome
from calmonitor.stats.diagnosis.facts.data_faults import time_fault
from calmonitor.stats.future_dates import last_credible
from calmonitor.stats.groups import GROUP_IS_CHARTED, draw_from_groups
from calmonitor.stats.label_delay import labels_favour_an_outcome
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.table_check.options import CheckOptions

Table: TypeAlias = str | Path | Frame

# A column with more values than this holds measurements or free text, and can't say where a fault lies.
_MOST_VALUES = 1000


class SkippedRows(NamedTuple):
    """The predictions that lack a label (their outcome is -1) or a time."""

    scores: Floats
    outcomes: Integers
    segments: list[str | None]


@dataclass(frozen=True)
class OrderedTable:
    """The rows that have a prediction, a label and, if the table has times, a time."""

    name: str
    numbers: Integers
    scores: Floats
    unassigned: Floats
    outcomes: Integers
    groups: Integers | None
    ids: pa.ChunkedArray | None
    times: Floats | None
    times_are_dates: bool
    extras: dict[str, pd.Categorical]
    classes: tuple[str, ...] | None
    columns: dict[str, list[str]]
    skipped: dict[str, int]
    clipped: int
    warnings: list[str]
    # By kind, those of the reader's warnings that could explain a signal.
    doubts: dict[str, str]
    segment_column: str | None
    skipped_rows: SkippedRows
    has_top_answers: bool

    def one_of_each_group(self, reference_rows: int) -> "OrderedTable":
        """With the other rows counted as skipped. The reference's rows all stay: its fit weighs them by group."""
        assert self.groups is not None
        if reference_rows >= len(self.groups):
            return self
        drawn = reference_rows + draw_from_groups(self.groups[reference_rows:])
        rows = np.append(np.arange(reference_rows), drawn)
        return replace(
            self,
            numbers=self.numbers[rows],
            scores=self.scores[rows],
            unassigned=self.unassigned[rows],
            outcomes=self.outcomes[rows],
            groups=self.groups[rows],
            ids=None if self.ids is None else self.ids.take(rows),
            times=None if self.times is None else self.times[rows],
            extras={key: values[rows] for key, values in self.extras.items()},
            skipped=dict(Counter(self.skipped) + Counter({GROUP_IS_CHARTED: len(self.numbers) - len(rows)})),
        )

    def extra(self, key: str, rows: Integers | slice) -> list[str | None]:
        values = self.extras[key][rows]
        # A missing value's code is -1.
        return np.array([*values.categories, None], dtype=object)[values.codes].tolist()

    def data_faults(
        self, style: SettingStyle, in_segment: Callable[[Sequence[str | None]], Mask] | None = None
    ) -> dict[str, str]:
        """By kind, what is wrong with the table, or with the rows whose segments `in_segment` marks."""
        scores, outcomes, faults = self.scores, self.outcomes, dict(self.doubts)
        skipped_scores, skipped, segments = self.skipped_rows
        if in_segment and self.segment_column:
            own = in_segment(self.extra(self.segment_column, slice(None)))
            # A segment that is filled in with the label leaves only the whole table to compare with the skipped rows.
            if 2 * segments.count(None) <= len(segments):
                scores, outcomes, own = scores[own], outcomes[own], in_segment(segments)
                skipped_scores, skipped = skipped_scores[own], skipped[own]
        if order_follows_outcome(scores, outcomes):
            faults["order"] = (
                "The rows come in long runs of one outcome, as if sorted by label. That alone makes a healthy model "
                f"signal. Name the column of times with {option_name('time', style)} or, if the order means nothing, "
                f"use {option_name('shuffle', style)}."
            )
        if found := labels_favour_an_outcome(outcomes, scores, skipped_scores[skipped < 0]):
            remedy = "Skipping those makes a healthy model signal. If no label means no event, write 0 there."
            faults["labels"] = f"{found} {remedy}"
        if (untimed := skipped >= 0).any():
            has_time = np.repeat([True, False], [len(outcomes), untimed.sum()])
            scores, outcomes = np.concatenate([scores, skipped_scores[untimed]]), np.append(outcomes, skipped[untimed])
            faults |= time_fault(has_time, scores, outcomes, option_name("time", style))
        return faults


def load_table(table: Table, options: CheckOptions, style: SettingStyle) -> OrderedTable:
    name, segment = table_name(table), options.segment_by and column_key(options.segment_by)
    settings = options
    if options.segment_by and options.extras is not None:
        settings = options.model_copy(update={"extras": (*options.extras, options.segment_by)})
    gathered = _Gathered(name, segment, options.group_by and column_key(options.group_by))
    request = Request(
        name=name,
        kind="predictions",
        settings=settings,
        classes=options.classes or None,
        event=options.event or None,
        multiclass=options.multiclass,
        require_labels=True,
        joined_by_id=False,
        style=style,
        group_by=options.group_by,
    )
    for rows in read_table(table, request):
        gathered.add(rows)
    if not sum(map(len, gathered.arrays["numbers"])):
        reasons = "".join(f"; {reason}: {count:,}" for reason, count in gathered.skipped.items() if count)
        lacks_times = gathered.skipped["missing time"]
        remedy = f" Set {option_name('time', style)} to none to keep the row order." if lacks_times else ""
        raise InputError(f"{name}: it has no row that can be charted{reasons}.{remedy}")
    if segment and segment not in gathered.extras:
        raise InputError(
            f"{name}: it has no spare column {quoted(options.segment_by)}, which {option_name('segment_by', style)} "
            f"names. The spare ones are {listed(list(gathered.first.extras)) or 'none'}."
        )
    if gathered.group and gathered.group not in gathered.first.extras:
        raise InputError(
            f"{name}: it has no column {quoted(options.group_by)}, which {option_name('group_by', style)} names. "
            f"The spare ones are {listed(list(gathered.first.extras)) or 'none'}."
        )
    ordered = gathered.ordered(shuffle=options.shuffle)
    if options.group_by:
        ordered = ordered.one_of_each_group(options.recalibrate_on or 0)
    if options.event and not ordered.classes and not ordered.outcomes.any():
        raise InputError(
            f"{name}: no label is {listed(options.event)}. Check {option_name('event', style)} or, if the event "
            f"never happened, list all the classes in {option_name('classes', style)}."
        )
    return ordered


class _Gathered:
    """A table's chunks, in arrays compact enough for millions of rows."""

    first: Rows

    def __init__(self, name: str, segment: str | None, group: str | None) -> None:
        self.name, self.segment, self.group = name, segment, group
        self.arrays: dict[str, list[np.ndarray]] = {
            field: [] for field in ("numbers", "scores", "unassigned", "outcomes", "times")
        }
        self.groups: list[Integers] = []
        self.ids: list[pa.Array] = []
        self.extras: dict[str, list[pd.Categorical]] = {}
        self.skipped: Counter[str] = Counter()
        self.notes: dict[str, Note] = {}
        self.skipped_rows: list[SkippedRows] = []
        self.clipped, self.times_are_dates = 0, False

    def add(self, rows: Rows) -> None:
        if rows.problems:
            raise InputError(f"{self.name}, row {rows.problems[0].number}: {rows.problems[0].message}.")
        if not self.arrays["numbers"]:
            self.first, self.extras = rows, {key: [] for key in rows.extras}
        if rows.columns != self.first.columns and not rows.is_ranked:
            raise InputError(
                f"{self.name}: its later lines have keys that the first ones lack. Give all the same keys."
            )
        labelled = rows.outcomes >= 0
        kept = labelled if rows.times is None else labelled & ~np.isnan(rows.times)
        self.skipped.update(rows.skipped)
        self.skipped.update({"missing label": int((~labelled).sum()), "missing time": int((labelled & ~kept).sum())})
        self.clipped, self.times_are_dates = self.clipped + rows.clipped, rows.times_are_dates
        self.notes |= {note.kind: note for note in rows.notes}
        assert rows.scores is not None
        segments = list(compress(rows.extras.get(self.segment or "", ()), ~kept))
        self.skipped_rows.append(SkippedRows(rows.scores[~kept], rows.outcomes[~kept], segments))
        for field, pieces in self.arrays.items():
            if (values := getattr(rows, field)) is not None:
                pieces.append(values[kept])
        if self.group and self.group in rows.extras:
            self.groups.append(group_numbers(rows.extras[self.group], rows.numbers.tolist())[kept])
        if rows.ids is not None:
            self.ids.append(pa.array(rows.ids, pa.string()).filter(kept))
        for key in list(self.extras):
            codes, values = pd.factorize(np.array(rows.extras[key], dtype=object)[kept])
            self.extras[key].append(pd.Categorical.from_codes(codes, pd.Index(values, dtype=object)))
            if len(values) > _MOST_VALUES and key != self.segment:
                del self.extras[key]

    def ordered(self, *, shuffle: bool) -> OrderedTable:
        arrays = {field: np.concatenate(self.arrays.pop(field)) for field in list(self.arrays) if self.arrays[field]}
        ids = pa.chunked_array(self.ids) if self.ids else None
        warnings = [note.text for note in self.notes.values()]
        repeats = len(ids) - len(ids.unique()) if ids is not None else 0
        if repeats and not self.group:
            warnings.append(
                f"Column {quoted(self.first.columns['id'][0])} repeats an earlier id in {repeats:,} of its rows. Each "
                "was charted as a prediction of its own. Rows that are copies make false alarms more likely."
            )
        times = np.zeros(len(arrays["numbers"])) if shuffle else arrays.get("times")
        if times is not None and self.times_are_dates and (ahead := times > last_credible(time())).any():
            numbers = arrays["numbers"][ahead]
            warnings.append(
                f"Dated in the future: {counted(len(numbers), 'row')}, such as row {numbers[0]:,}. "
                "They are charted last, and a budget in time counts the wait for them. Check their clock."
            )
        order = np.arange(len(arrays["numbers"])) if times is None else _order(times, None if repeats else ids)
        outcomes = arrays["outcomes"][order]
        extras = {key: pd.api.types.union_categoricals(pieces)[order] for key, pieces in self.extras.items()}
        scores, skipped, segments = zip(*self.skipped_rows, strict=True)
        return OrderedTable(
            name=self.name,
            numbers=arrays["numbers"][order],
            scores=arrays["scores"][order],
            unassigned=arrays["unassigned"][order] if "unassigned" in arrays else np.zeros(len(order)),
            outcomes=outcomes,
            groups=np.concatenate(self.groups)[order] if self.groups else None,
            ids=None if ids is None else ids.take(order),
            times=arrays["times"][order] if "times" in arrays and not shuffle else None,
            times_are_dates=self.times_are_dates,
            extras={
                key: values for key, values in extras.items() if key == self.segment or _can_explain(values, outcomes)
            },
            classes=self.first.classes,
            columns=self.first.columns,
            skipped=dict(+self.skipped),
            clipped=self.clipped,
            warnings=warnings,
            doubts={kind: note.text for kind, note in self.notes.items() if note.is_doubt},
            segment_column=self.segment,
            has_top_answers=self.first.answers is not None,
            skipped_rows=SkippedRows(np.concatenate(scores), np.concatenate(skipped), [*chain(*segments)]),
        )


def _order(times: Floats, ids: pa.ChunkedArray | None) -> Integers:
    """By time, and rows of one time by a hash of their id or else of their place."""
    _, groups, sizes = np.unique(times, return_inverse=True, return_counts=True)
    tied = np.flatnonzero(sizes[groups] > 1)
    # Places count from the oldest end, so that a table with its newest row first gives the same chart.
    places = len(times) - tied if times[0] > times[-1] else tied + 1
    ties = np.zeros(len(times), np.int64)
    for start in range(0, len(tied), 100_000):
        part = slice(start, start + 100_000)
        keys = places[part].astype(str).tolist() if ids is None else ids.take(tied[part]).to_pylist()
        ties[tied[part]] = stable_hash(keys)
    # As `np.lexsort((ties, groups))`, in a third of the time.
    ranks = np.empty(len(times), np.int64)
    ranks[np.argsort(ties)] = np.arange(len(times))
    return np.argsort(groups * len(times) + ranks)


def _can_explain(values: pd.Categorical, outcomes: Integers) -> bool:
    """A column that nearly always differs explains nothing. Nor does the outcome under another name."""
    distinct = len(values.categories)
    if distinct > min(_MOST_VALUES, len(outcomes) / 2):
        return False
    pairs = np.unique(values.codes.astype(np.int64) * (outcomes.max() + 1) + outcomes)
    return not len(pairs) == distinct == len(np.unique(outcomes))
