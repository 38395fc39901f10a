"""A monitor's own row."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

import sqlalchemy as sa

from calmonitor.state import sql
from calmonitor.state.database import Database
from calmonitor.state.documents import DailyBudget
from calmonitor.state.rows import MonitorRow
from calmonitor.state.schema import Monitors

# Stored among the reasons for skipping rows, although these rows are used.
CLIPPED = "clipped"

_MONITORS = sql.RowReader(Monitors, MonitorRow)


def ensure(database: Database, name: str) -> int:
    """The monitor's id. The first use of a name makes its row."""
    find = sa.select(Monitors.id).where(Monitors.name == name)
    with database.read() as connection:
        if (found := connection.scalar(find)) is not None:
            return found
    with suppress(sa.exc.IntegrityError), database.write() as connection:
        sql.insert(connection, {Monitors.name: name})
    with database.read() as connection:
        return connection.execute(find).scalar_one()


def get(connection: sa.Connection, monitor_id: int) -> MonitorRow:
    return _MONITORS.one(connection, Monitors.id == monitor_id)


def record_pass(connection: sa.Connection, monitor: MonitorRow, now: float, error: str | None) -> None:
    failing_since = (monitor.failing_since or now) if error else None
    sql.update(
        connection,
        {Monitors.last_pass_at: now, Monitors.last_error: error, Monitors.failing_since: failing_since},
        Monitors.id == monitor.id,
    )


def record_predictions(connection: sa.Connection, monitor_id: int, now: float) -> None:
    sql.update(connection, {Monitors.last_batch_at: now}, Monitors.id == monitor_id)


def record_labels(connection: sa.Connection, monitor_id: int, now: float) -> None:
    sql.update(connection, {Monitors.last_label_at: now}, Monitors.id == monitor_id)


def set_announced(connection: sa.Connection, monitor_id: int, troubles: list[str]) -> None:
    sql.update(connection, {Monitors.announced: troubles}, Monitors.id == monitor_id)


def clear_ignored_before(connection: sa.Connection, monitor_id: int) -> None:
    sql.update(connection, {Monitors.ignored_before: None}, Monitors.id == monitor_id)


def set_first_score_columns(connection: sa.Connection, monitor_id: int, names: list[str]) -> None:
    sql.update(connection, {Monitors.score_columns: names}, Monitors.id == monitor_id, Monitors.score_columns.is_(None))


def advance_charted_through(connection: sa.Connection, monitor_id: int, time: float) -> None:
    behind = sa.or_(Monitors.charted_through.is_(None), Monitors.charted_through < time)
    sql.update(connection, {Monitors.charted_through: time}, Monitors.id == monitor_id, behind)


def set_had_label_wait(connection: sa.Connection, monitor_id: int, had: bool) -> None:
    sql.update(connection, {Monitors.had_label_wait: had}, Monitors.id == monitor_id)


def set_site(connection: sa.Connection, monitor_id: int, site: str, home: str) -> None:
    sql.update(connection, {Monitors.site: site, Monitors.home: home}, Monitors.id == monitor_id)


def add_skipped(connection: sa.Connection, monitor_id: int, change: Mapping[str, int]) -> None:
    if any(change.values()):
        totals = Counter(get(connection, monitor_id).skipped or {})
        totals.update(change)
        sql.update(connection, {Monitors.skipped: dict(+totals)}, Monitors.id == monitor_id)


def set_daily_budget(connection: sa.Connection, monitor_id: int, budget: DailyBudget) -> None:
    sql.update(connection, {Monitors.daily_budget: budget}, Monitors.id == monitor_id)


def set_offered(connection: sa.Connection, monitor_id: int, offered: str) -> None:
    sql.update(connection, {Monitors.offered: offered}, Monitors.id == monitor_id)


def set_overview_at(connection: sa.Connection, monitor_id: int, now: float) -> None:
    sql.update(connection, {Monitors.overview_at: now}, Monitors.id == monitor_id)


def set_labels_tried(connection: sa.Connection, monitor_id: int, *, before: int | None) -> None:
    """The unmatched labels fit no prediction with an id `before` this one. None: any may fit, as ids have changed."""
    values: dict[sql.Column, object] = {Monitors.labels_tried: before is not None, Monitors.labels_tried_before: before}
    sql.update(connection, values, Monitors.id == monitor_id)


def set_answers(connection: sa.Connection, monitor_id: int, answers: str) -> None:
    sql.update(connection, {Monitors.answers: answers}, Monitors.id == monitor_id)


def set_tallied_through(connection: sa.Connection, monitor_id: int, prediction_id: int | None) -> None:
    sql.update(connection, {Monitors.tallied_through: prediction_id}, Monitors.id == monitor_id)


def set_config(connection: sa.Connection, monitor_id: int, path: str) -> None:
    sql.update(connection, {Monitors.config: sql.storable(path)}, Monitors.id == monitor_id)


def set_review_form(connection: sa.Connection, monitor_id: int, address: str | None) -> None:
    sql.update(connection, {Monitors.review_form: address}, Monitors.id == monitor_id)


def ever_known(connection: sa.Connection) -> list[MonitorRow]:
    """Every monitor that this state has had."""
    return _MONITORS.all(connection, order=[Monitors.id])
