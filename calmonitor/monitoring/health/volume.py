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
    """Over about that many latest steps, of which evenly spaced ones are looked up. None if they span too little."""
    stride = max(1, min(latest, epoch.charted) // _SAMPLED)
    rows = predictions.charted_at(connection, epoch.id, range(epoch.charted, max(epoch.charted - latest, 0), -stride))
    if not rows:
        return None
    times = [row.timestamp for row in rows]
    span = max(times) - min(times)
    if span < (DAY if any(row.time is None for row in rows) else _LEAST_SECONDS_OF_OWN_TIMES):
        return None
    # The earliest rows were made before the span.
    return stride * (len(times) - times.count(min(times))) * DAY / span
