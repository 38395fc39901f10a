"""How many predictions a day reach the charts."""

import sqlalchemy as sa

from calmonitor.state import predictions
from calmonitor.state.rows import EpochRow

DAY = 86_400
DAYS_A_MONTH = 365.25 / 12
_SAMPLED = 300
# Times of arrival come in bursts, so it takes longer for them to show a rate.
_LEAST_SECONDS_OF_OWN_TIMES = 3600


def charted_per_day(connection: sa.Connection, epoch: EpochRow, latest: int) -> float | None:
    """The rate over about that many `latest` steps, from an evenly spaced sample of them. None if it can't be told."""
    stride = max(1, min(latest, epoch.charted) // _SAMPLED)
    rows = predictions.charted_at(connection, epoch.id, range(epoch.charted, max(epoch.charted - latest, 0), -stride))
    least_seconds = DAY if any(row.time is None for row in rows) else _LEAST_SECONDS_OF_OWN_TIMES
    known_by = max((row.labelled_at or row.arrived_at for row in rows), default=0.0)
    return rows_per_day(predictions.credible_times_of(rows, known_by).tolist(), least_seconds, stride)


def rows_per_day(times: list[float], least_seconds: float = DAY, stride: int = 1) -> float | None:
    """From the timestamps of every `stride`-th row. None if they cover less than `least_seconds`."""
    if not times or (seconds := max(times) - min(times)) < least_seconds:
        return None
    # The rows with the earliest timestamp were made before that period began.
    return stride * (len(times) - times.count(min(times))) * DAY / seconds
