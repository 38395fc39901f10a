"""Which values of the extra columns (subtype, camera, site) carry a signal's evidence, and which are new."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.diagnosis.facts.change_point import ChangeEstimate
from calmonitor.stats.log_odds import Floats, Integers, Mask
from calmonitor.stats.special import logsumexp

_VALUES_KEPT, _SUSPECTS_KEPT, _LONGEST_VALUE = 8, 4, 200  # These bound what a review stores.
_LEAST_SUSPECT_SHARE = 0.1  # Of the evidence. Values with less can't be what raised the signal.
# The chances that an innocent column has a value marked as standing out, and as new.
_FALSE_FLAGS_PER_COLUMN, _FALSE_NOVELTIES_PER_COLUMN = 0.05, 0.01
_TILTS = np.geomspace(0.01, 10, 25)  # Chernoff's bound is minimised over these.
# A column with more values a row than this is an id, and one that had more rows of unseen values always moves on.
_VALUES_A_ROW_OF_IDS, _USUAL_SHARE_UNSEEN = 0.5, 0.2
# A new kind of input may trickle in before it does harm: for this many times as long as the climb, and these rows.
_TRICKLE, _LEAST_TRICKLE_ROWS = 3, 50


@dataclass(frozen=True)
class ValueEvidence(Document):
    """One value since the change. `value` is None for the rows that have none."""

    value: str | None
    rows: int
    share_of_rows: float
    share_before: float | None
    share_of_evidence: float
    """Its summed chart weights, as a share of the sum over all values whose weights point the signal's way."""
    stands_out: bool
    """Its rows weigh more than others with the same outcomes, beyond what chance gives among so many values."""
    new: bool


@dataclass(frozen=True)
class ColumnEvidence(Document):
    """The leading values of a column, out of the `distinct` ones seen since the change, `new_values` of them new."""

    name: str
    distinct: int
    new_values: int
    values: tuple[ValueEvidence, ...]


@dataclass(frozen=True)
class Suspects:
    """Rows that share a new or outstanding value of a column, as a mask over all rows."""

    column: str
    values: tuple[str | None, ...]
    new: bool
    rows: Mask


class _Residuals:
    """The weights since the change, less the mean of their outcome.

    Without that centring, any column that tells the outcome (a subtype) would be blamed for a plain shift.
    """

    def __init__(self, weights: Floats, outcomes: Integers) -> None:
        residuals = weights - (np.bincount(outcomes, weights) / np.maximum(np.bincount(outcomes), 1))[outcomes]
        self._values = residuals / max(residuals.std(), 1e-6)
        self._cumulants = logsumexp(np.outer(_TILTS, self._values), axis=1) - np.log(len(residuals))

    def stand_out(self, codes: Integers, counts: Integers) -> Mask:
        """Mark the values of a column whose rows add more to the chart than chance allows, by Chernoff's bound.

        `codes`, (n,), is each row's value as an integer, and `counts`, like the result, has an entry for each value.
        """
        sums = np.bincount(codes, self._values, len(counts))
        log_bounds = np.min(np.outer(counts, self._cumulants) - np.outer(sums, _TILTS), axis=1)
        return log_bounds < np.log(_FALSE_FLAGS_PER_COLUMN / np.count_nonzero(counts))


def outstanding_rows(column: Sequence[str | None], weights: Floats, outcomes: Integers) -> Mask:
    """Mark the rows whose value in `column` carries more of their `weights`, (n,), than chance allows."""
    codes = np.unique([each or "" for each in column], return_inverse=True)[1]
    return (_Residuals(weights, outcomes).stand_out(codes, np.bincount(codes)) & (np.bincount(codes, weights) > 0))[
        codes
    ]


def columns_evidence(
    extras: Mapping[str, Sequence[str | None]], weights: Floats, outcomes: Integers, change: ChangeEstimate
) -> tuple[list[ColumnEvidence], list[Suspects]]:
    """Find which values of the `extras` columns, such as camera or site, carry the chart's evidence since the change.

    `weights`, (n,), are the rows' log likelihood ratios. Returns a summary of each column, and the few subgroups, of
    new or outstanding values, that carry the most evidence.
    """
    if not extras:
        return [], []
    residuals = _Residuals(weights[change.index :], outcomes[change.index :])
    found = [_column_evidence(name, column, weights, residuals, change) for name, column in extras.items()]
    suspects = [group for _, groups in found for group in groups]
    suspects.sort(key=lambda group: -weights[change.index :][group.rows[change.index :]].sum())
    return [column for column, _ in found], suspects[:_SUSPECTS_KEPT]


def _column_evidence(
    name: str, column: Sequence[str | None], weights: Floats, residuals: _Residuals, change: ChangeEstimate
) -> tuple[ColumnEvidence, list[Suspects]]:
    """Rank a column's values by their rows' evidence since the change, and return its suspect subgroups as well.

    `weights`, (n,), are log likelihood ratios, and `residuals` those centred by outcome. A column of ids yields none.
    """
    import pandas as pd  # `status` needs this module's types, and no pandas.

    codes, uniques = pd.factorize(np.asarray(column, dtype=object), use_na_sentinel=False)
    since = slice(change.index, None)
    counts = np.bincount(codes[since], minlength=len(uniques))
    distinct = int(np.count_nonzero(counts))
    if len(uniques) > _VALUES_KEPT and min(len(uniques) / len(codes), distinct / counts.sum()) > _VALUES_A_ROW_OF_IDS:
        return ColumnEvidence(name, distinct, 0, ()), []

    def text(code: int) -> str | None:
        return None if pd.isna(uniques[code]) else str(uniques[code])[:_LONGEST_VALUE]

    evidence = np.maximum(np.bincount(codes[since], weights[since], len(uniques)), 0)
    shares = evidence / (evidence.sum() or 1)
    stands_out = residuals.stand_out(codes[since], counts) & (evidence > 0)
    new = _new_values(codes, change) & (counts > 0)
    counts_before = np.bincount(codes[: change.index], minlength=len(uniques))
    order = np.lexsort((-counts, -evidence, ~(stands_out | new)))[: min(distinct, _VALUES_KEPT)]
    values = tuple(
        ValueEvidence(
            value=text(code),
            rows=int(counts[code]),
            share_of_rows=float(counts[code] / counts.sum()),
            share_before=float(counts_before[code] / change.index) if change.index else None,
            share_of_evidence=float(shares[code]),
            stands_out=bool(stands_out[code]),
            new=bool(new[code]),
        )
        for code in order
    )
    suspects = [
        Suspects(name, tuple(text(code) for code in order if flagged[code]), are_new, flagged[codes])
        for flagged, are_new in ((new, True), (stands_out & ~new, False))
        if shares[flagged].sum() >= _LEAST_SUSPECT_SHARE
    ]
    return ColumnEvidence(name, distinct, int(new.sum()), values), suspects


def _new_values(codes: Integers, change: ChangeEstimate) -> Mask:
    """Mark the values in `codes`, (n,), that first occur around the change or later, and too often to be chance."""
    _, first_seen, totals = np.unique(codes, return_index=True, return_counts=True)
    trickle = max(_LEAST_TRICKLE_ROWS, _TRICKLE * (change.signal_index - change.earliest))
    onset = max(change.earliest - trickle, change.index // 2)
    # Dates, seasons and batch numbers follow one another, or bring unseen values all the time, which is no news.
    in_succession = len(totals) > 2 and np.count_nonzero(np.diff(codes)) < len(totals)
    were_unseen = first_seen[codes[onset // 2 : onset]] >= max(1, onset // 2)
    if onset == 0 or in_succession or were_unseen.mean() > _USUAL_SHARE_UNSEEN:
        return np.zeros(len(totals), dtype=bool)
    log_chance = totals * np.log1p(-first_seen / len(codes))
    return (first_seen >= onset) & (log_chance < np.log(_FALSE_NOVELTIES_PER_COLUMN / len(totals)))
