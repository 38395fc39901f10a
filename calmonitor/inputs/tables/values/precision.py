"""How much of a number may have been lost when it was written."""

import numpy as np
from scipy.special import expit

from calmonitor.stats.log_odds import Floats

_SAMPLED = 5000
_MOST_DIGITS = 8
# Fewer values than this are round by chance: 0.5 and 0.9 don't show that the rest was cut off.
_VALUES_TO_SHOW_ONE_DIGIT = 20
_SINGLE, _HALF, _BFLOAT = 2.0**-23, 2.0**-11, 2.0**-8


def rounding_error(values: Floats) -> Floats:
    """For each value, half a unit of the last digit that the values have between them."""
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    units = 10.0 ** np.floor(np.log10(np.clip(sizes, 1e-300, None)))
    sample = np.flatnonzero(sizes)[:: sizes.size // _SAMPLED + 1]
    some, least = sizes.ravel()[sample], 1 if len(sample) >= _VALUES_TO_SHOW_ONE_DIGIT else 2
    error = np.maximum(_half_unit(some, least), units * _half_unit(some / units.ravel()[sample], least))
    relative = _SINGLE
    if least == 1:
        fractions = np.frexp(some)[0]
        relative = next((step for step in (_BFLOAT, _HALF) if not (fractions % step).any()), _SINGLE)
    return np.maximum(error, relative * sizes)


def probability_precision(values: Floats, *, log_odds: bool) -> Floats:
    """For each row of a table's values, how far a probability that they give may be from the model's own."""
    if not len(values):
        return np.empty(0)
    error = rounding_error(values)
    if values.shape[1] > 1:
        # The others' errors reach each class when the row is scaled to add up to 1.
        return error.max(axis=1) / 2 if log_odds else np.minimum(error.sum(axis=1), 0.1)
    return error[:, 0] * (expit(values[:, 0]) * expit(-values[:, 0]) * 1.1 if log_odds else 1)


def _half_unit(values: Floats, least: int) -> float:
    for decimals in range(least, _MOST_DIGITS + 1):
        if (np.abs(values - values.round(decimals)) <= 1e-14 * np.maximum(values, 1)).all():
            return 0.5 * 10.0**-decimals
    # A spreadsheet keeps nine decimals, or as few as five digits of a very small number.
    return 5e-10
