"""Predictions and labels in the user's own database, on SQLite and PostgreSQL."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import sqlalchemy as sa

from calmonitor.config.project import Project
from calmonitor.errors import InputError, UnavailableError
from calmonitor.inputs import database_engines
from calmonitor.inputs.databases import SqlTable
from calmonitor.monitoring.doctor import check_monitor
from calmonitor.monitoring.intake.sources import sql
from calmonitor.state import cursor_ranges
from calmonitor.state.schema import CursorRanges
from tests.marks import exhaustive_case
from tests.servers import free_port
from tests.sites import stream

START = datetime(2026, 1, 1, tzinfo=UTC)
ROWS = stream(150, seed=0)[["id", "prob", "label"]]
LOG = sa.Table(
    "log",
    sa.MetaData(),
    sa.Column("id", sa.Text),
    sa.Column("prob", sa.Double),
    sa.Column("label", sa.Integer),
    sa.Column("serial", sa.BigInteger),
    sa.Column("Written", sa.DateTime(timezone=True)),
)


class Log:
    def __init__(self, site, url):
        self.site, self.url = site, url
        self.engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)
        LOG.create(self.engine)
        site.configure(inbox=self.source(), labels=None)

    def source(self, **changes):
        given = {"url": self.url, "table": None if "query" in changes else "log", "cursor": "serial"} | changes
        return {key: value for key, value in given.items() if value}

    def do(self, statement, rows=None):
        with self.engine.begin() as connection:
            connection.execute(sa.text(statement) if isinstance(statement, str) else statement, rows)

    def add(self, numbers, **values):
        """Three rows in a row tie."""
        made = ROWS.to_dict("records")
        rows = [made[n] | {"serial": n // 3, "Written": START + timedelta(seconds=n // 3)} for n in numbers]
        self.do(LOG.insert(), [row | values for row in rows])


@pytest.fixture
def log(site, state_url, monkeypatch):
    monkeypatch.setattr(sql, "ROWS_A_RANGE", 10)
    return Log(site, state_url)


@pytest.mark.parametrize("cursor", [exhaustive_case("serial"), "written"])
def test_rows_that_tie_or_commit_late_are_each_taken_once(log, cursor):
    log.site.configure(inbox=log.source(cursor=cursor))
    order = np.argsort(np.arange(150) + np.random.default_rng(0).exponential(25, 150)).tolist()
    for start in range(0, 150, 25):
        log.add(order[start : start + 25])
        status = log.site.run()
        assert (status.scored, status.charted, status.skipped, status.quarantined) == (start + 25, start + 25, {}, 0)
    assert sorted(log.site.history()["predictions"]["id"]) == sorted(ROWS["id"])


@pytest.mark.parametrize("state_url", ["postgresql"], indirect=True)
def test_a_transaction_that_was_open_during_a_pass_is_taken_later(log):
    with log.engine.connect() as slow:
        slow.execute(LOG.insert(), {"id": "slow", "prob": 0.4, "label": 1, "serial": 0})
        log.add(range(3, 90))
        assert log.site.run().scored == 87
        slow.commit()
    assert log.site.run().scored == 88


def test_a_pass_reads_only_the_end_and_counts_the_rest_in_turn(log, monkeypatch):
    monkeypatch.setattr(sql, "RANGES_COUNTED", 3)
    monkeypatch.setattr(sql, "_ROWS_OUTLINED", 3)
    log.add(range(1, 130))
    log.site.run()
    fetched, rows = [], SqlTable.rows
    monkeypatch.setattr(SqlTable, "rows", lambda *given: fetched.extend(found := rows(*given)) or found)
    log.site.run()
    assert 0 < len(fetched) < 25 + sql._ROWS_OUTLINED
    log.add([0])
    assert [log.site.run().scored for _ in range(3)][-1] == 130


def test_labels_filled_in_later_and_rows_with_no_ids(log):
    log.add(range(60), label=None)
    assert log.site.run().awaiting_labels == 60
    log.do("UPDATE log SET label = 1 WHERE serial < 5")
    log.do("UPDATE log SET label = 0, serial = 99 WHERE serial = 7")
    log.do("DELETE FROM log WHERE serial = 12")
    log.do("ALTER TABLE log ADD COLUMN camera TEXT")
    status = log.site.run()
    assert (status.scored, status.charted, status.skipped) == (60, 18, {})

    log.site.name = "no-ids"
    log.site.configure(inbox=log.source(query="SELECT 0.3 AS prob, 0 AS label, serial FROM log WHERE id <> ':x%' -- a"))
    assert log.site.run().charted == 57
    log.add([0, 0])
    assert [log.site.run().charted for _ in range(2)] == [59, 59]


def test_labels_from_a_query_with_corrections_and_a_cursor_that_is_null_until_then(log):
    log.add(range(30), serial=None)
    log.site.configure(inbox="inbox", labels=log.source(query="SELECT id, label, serial FROM log;"))
    log.site.put("a.csv", ROWS[:30].drop(columns="label"))
    assert log.site.run().awaiting_labels == 30
    with log.site.open() as monitor:
        assert any("until serial has a value: 30 rows" in each.text for each in check_monitor(monitor))
    log.do("UPDATE log SET serial = 1")
    assert log.site.run().charted == 30
    for changes in (1, 2):
        log.do(f"UPDATE log SET label = 1 - label, serial = {1 + changes} WHERE id = 'r4'")
        assert [log.site.run().changed_labels for _ in range(2)] == [changes] * 2


def test_a_crash_within_a_page_stores_none_of_it(log, monkeypatch):
    log.site.configure(inbox=log.source(query="SELECT prob, label, serial FROM log"))
    log.add(range(50))
    calls, record = [], cursor_ranges.record

    def dying(*given):
        if calls.append(1) or len(calls) == 4:
            raise KeyboardInterrupt
        record(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cursor_ranges, "record", dying)
        log.site.run()
    assert log.site.run().scored == 50
    np.testing.assert_allclose(sorted(log.site.history()["predictions"]["recalibrated"]), sorted(ROWS["prob"][:50]))


def test_a_wrong_row_is_quarantined_once_and_read_again_under_new_settings(log):
    query = "SELECT id, prob, CASE WHEN id = 'r4' THEN 'fraud' ELSE 'no' END AS label, serial FROM log"
    log.site.configure(inbox=log.source(query=query))
    log.add(range(40))
    status = [log.site.run() for _ in range(2)][-1]
    assert (status.scored, status.quarantined) == (39, 1)
    assert any("query, where id is r4" in warning for warning in status.warnings)
    status = log.site.configure(event="fraud").run()
    assert (status.scored, status.quarantined) == (40, 0)


@pytest.mark.parametrize(("columns", "rows", "moved_to"), [("*", 9, 9), ("*", 90, 1), ("prob, label, serial", 90, 1)])
def test_a_wrong_row_that_is_corrected_leaves_quarantine(log, columns, rows, moved_to):
    log.site.configure(inbox=log.source(query=f"SELECT {columns} FROM log"))
    log.add(range(rows))
    log.do("UPDATE log SET prob = 1.7 WHERE id IN ('r2', 'r4')")
    assert log.site.run().quarantined == 2
    log.do(f"UPDATE log SET prob = 0.7, serial = {moved_to} WHERE id = 'r4'")
    status = log.site.run()
    assert (status.charted, status.quarantined, len(status.warnings)) == (rows - 1, 1, 1)
    assert ("id is r2" if columns == "*" else "serial is 0") in status.warnings[0]


def test_labels_that_were_left_out_are_no_longer_warned_of_once_corrected(log):
    log.site.configure(classes=["no", "yes"], event="yes")
    log.site.configure(inbox=log.source(query="SELECT id, prob, CAST(label AS TEXT) AS label, serial FROM log"))
    log.add(range(9))
    log.do("UPDATE log SET label = label + 20 WHERE serial > 0")
    assert any("left out for their label" in warning for warning in log.site.run().warnings)
    log.do("UPDATE log SET label = label - 20 WHERE serial > 0")
    status = log.site.run()
    assert (status.charted, status.warnings) == (9, [])


def test_another_cursor_takes_no_row_twice_even_with_no_ids(log):
    query = 'SELECT prob, label, serial, "Written" FROM log'
    log.add(range(40))
    log.add(range(40, 45), serial=None)
    log.do("UPDATE log SET prob = 1.7 WHERE id = 'r4'")
    assert log.site.configure(inbox=log.source(query=query)).run().charted == 39
    status = log.site.configure(inbox=log.source(query=query, cursor="written")).run()
    assert (status.charted, status.quarantined, len(status.warnings)) == (44, 1, 1)
    log.add(range(45, 60))
    log.site.run()
    status = log.site.configure(inbox=log.source(query=query)).run()
    assert (status.charted, status.quarantined) == (59, 1)


def test_an_update_to_rows_with_no_ids_is_warned_of_but_clearing_out_old_ones_is_not(log):
    log.site.configure(inbox=log.source(query="SELECT prob, label, serial FROM log"))
    log.add(range(6))
    log.site.run()
    log.do("DELETE FROM log WHERE serial = 0")
    log.add(range(6, 9))
    assert log.site.run().warnings == []
    log.do("UPDATE log SET label = 1 - label WHERE id = 'r7'")
    assert "they now count twice" in log.site.run().warnings[0]


def test_null_cursors_in_the_labels_dont_hide_those_in_the_inbox(log):
    log.add(range(5), serial=None)
    assert ["is NULL in 5 rows" in each for each in log.site.configure(labels=log.source()).run().warnings] == [True]
    assert len(log.site.configure(labels=log.source(query="SELECT * FROM log")).run().warnings) == 2


@pytest.mark.parametrize("setting", ["inbox", "labels"])
def test_rows_whose_cursor_is_null_are_warned_of_while_they_hold_something(log, setting):
    log.add(range(30), serial=None)
    if setting == "labels":
        log.site.configure(inbox="inbox", labels=log.source(query="SELECT id, label, serial FROM log"))
        log.site.put("a.csv", ROWS[:30].drop(columns="label"))
    assert "serial is NULL in 30 rows" in log.site.run().warnings[0]
    log.do("UPDATE log SET serial = 1" if setting == "inbox" else "UPDATE log SET label = NULL")
    assert log.site.run().warnings == []


def test_nothing_can_be_written(log):
    log.add(range(3))
    with log.site.open() as monitor, pytest.raises(InputError, match="only"), monitor.sql_table("inbox") as table:
        table._connection.execute(LOG.delete())


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"table": "lag"}, "the table lag .* can't be read"), ({"cursor": "serail"}, "Did you mean serial")],
)
def test_a_wrong_name_is_named(log, changes, message):
    with pytest.raises(InputError, match=message):
        log.site.configure(inbox=log.source(**changes)).run()


@pytest.mark.parametrize(
    "url",
    ["postgresql://u:hunter2@127.0.0.1:{}/d", "postgresql://127.0.0.1:{}/d?password=hunter2", "x://u:a@hunter2@h"],
)
def test_a_password_appears_nowhere(site, url):
    site.configure(inbox={"url": url.format(free_port()), "table": "log", "cursor": "serial"})
    with pytest.raises((UnavailableError, InputError)) as failure:
        site.run(publish=True)
    with site.open() as monitor:
        said = [str(failure.value), repr(monitor.settings), *(each.text for each in check_monitor(monitor))]
    assert "hunter2" not in " ".join([*said, *site.heard.lines])
    stored = [file for file in (site.folder / ".calmonitor").rglob("*") if file.is_file()]
    assert stored and not [file for file in stored if b"hunter2" in file.read_bytes()]


@pytest.mark.parametrize(
    ("inbox", "message"),
    [
        ("postgresql://u:hunter2@h/d", "a database is given as"),
        ({"url": "sqlite:///a", "cursor": "n"}, "give `table` or `query`"),
        ({"url": "sqlite:///a", "table": "t"}, "inbox.cursor: is required"),
        ({"url": "sqlite:///a", "table": "t", "cursor": "n", "quer": "x"}, "Did you mean `query`"),
    ],
)
def test_settings_that_cant_work_say_how_to_write_them(site, inbox, message):
    with pytest.raises(InputError, match=message) as refusal:
        Project.load(site.configure(inbox=inbox).config)
    assert "hunter2" not in str(refusal.value)


def test_a_missing_sqlite_file_is_not_made(site):
    with pytest.raises(InputError, match="doesn't exist"):
        site.configure(inbox={"url": "sqlite:///logs.db", "table": "log", "cursor": "n"}).run()
    assert not (site.folder / "logs.db").exists()


@pytest.fixture
def keyed(log):
    """The same rows with a serial key and no id."""
    log.do("CREATE TABLE keyed (n INTEGER PRIMARY KEY, prob DOUBLE PRECISION, label INTEGER, note TEXT)")
    log.do(
        "INSERT INTO keyed VALUES (:n, :prob, :label, 'new')",
        [
            {"n": n, "prob": row.prob, "label": row.label if n % 3 else None}
            for n, row in enumerate(ROWS[:45].itertuples())
        ],
    )
    log.site.configure(inbox=log.source(table="keyed", cursor="n"))
    return log


def counts(site):
    status = site.run()
    return status.scored, status.charted, status.changed_labels, status.quarantined


def test_a_serial_key_knows_its_row_through_any_update(keyed):
    assert counts(keyed.site) == (45, 30, 0, 0)
    keyed.do("ALTER TABLE keyed ADD COLUMN camera TEXT DEFAULT 'dock'")
    keyed.do("UPDATE keyed SET note = 'refunded' WHERE label = 1")
    assert counts(keyed.site) == (45, 30, 0, 0)
    keyed.do("UPDATE keyed SET label = 1 - label WHERE n = 44")
    keyed.do("UPDATE keyed SET prob = 0.5 WHERE n = 43")
    keyed.do("UPDATE keyed SET label = 0 WHERE label IS NULL")
    assert counts(keyed.site) == (45, 45, 1, 0)


def test_a_key_that_starts_again_in_an_emptied_table_gives_new_rows(keyed):
    keyed.do("DELETE FROM keyed WHERE n > 5")
    keyed.site.run()
    keyed.do("UPDATE keyed SET prob = prob / 2, label = 0")
    assert counts(keyed.site)[:2] == (12, 10)


@pytest.mark.parametrize("columns", ["*", 'prob, label, serial, "Written"'])
def test_a_row_whose_cursor_moves_with_a_spare_column_is_no_new_row(log, columns):
    log.site.configure(inbox=log.source(query=f"SELECT {columns} FROM log"))
    log.add(range(60))
    log.site.run()
    log.do('UPDATE log SET serial = serial + 100, "Written" = NULL WHERE label = 1')
    log.add(range(60, 63), serial=500)
    assert [counts(log.site) for _ in range(2)] == [(63, 63, 0, 0)] * 2


@pytest.mark.parametrize("moves", [False, True])
def test_a_note_on_an_old_label_doesnt_undo_its_correction(log, moves):
    log.add(range(30), label=0)
    log.add([4], label=1, serial=50)
    log.site.configure(inbox="inbox", labels=log.source()).put("a.csv", ROWS[:30].drop(columns="label"))
    assert log.site.run().changed_labels == 1
    log.do(f"""UPDATE log SET prob = 0, serial = {60 if moves else 1} WHERE id = 'r4' AND label = 0""")
    assert log.site.run().changed_labels == 1


@pytest.mark.parametrize("update", ["note = 'x' WHERE label = 1", "note = 'x'"])
def test_rows_that_were_hashed_whole_are_not_counted_again_though_updated_before_the_upgrade(
    keyed, monkeypatch, update
):
    with monkeypatch.context() as as_released:
        as_released.setattr(SqlTable, "has_serial_cursor", lambda _: False)
        as_released.setattr(sql, "hashes_of", lambda table, rows, _: table.hashes(rows, table.columns))
        keyed.site.run()
    with keyed.site.open() as monitor, monitor.locked(), monitor.commit() as connection:
        connection.execute(sa.update(CursorRanges).values(hashed_by=None))
    keyed.do(f"UPDATE keyed SET {update}")
    keyed.do("INSERT INTO keyed VALUES (99, 0.5, 1, NULL)")
    assert counts(keyed.site) == (46, 31, 0, 0)
    keyed.do("UPDATE keyed SET label = 1 - label WHERE n = 44")
    keyed.do("UPDATE keyed SET label = 1 WHERE n = 3")
    assert counts(keyed.site)[1] == 32


def test_rows_that_all_tie_are_not_read_on_every_pass(log, monkeypatch):
    monkeypatch.setattr(sql, "_ROWS_OUTLINED", 3)
    log.add(range(100), serial=7)
    log.site.run()
    fetched, rows = [], SqlTable.rows
    monkeypatch.setattr(SqlTable, "rows", lambda *given: fetched.extend(found := rows(*given)) or found)
    assert log.site.run().scored == 100 and len(fetched) == 3
    log.add([100], serial=7)
    assert log.site.run().scored == 101


def test_an_odd_cell_costs_at_most_its_row(log):
    log.add(range(40))
    log.do("ALTER TABLE log ADD COLUMN payload TEXT")
    log.do("UPDATE log SET payload = :text WHERE id = 'r3'", {"text": "x" * 1_100_000})
    if log.url.startswith("sqlite"):
        log.do("UPDATE log SET payload = CAST(x'4dfc6c6c6572' AS TEXT) WHERE id = 'r5'")
    else:
        log.do("""UPDATE log SET "Written" = 'infinity' WHERE id = 'r5'""")
        log.site.configure(inbox=log.source(cursor="Written"))
    assert counts(log.site)[1] == 40
    log.add(range(40, 80))
    assert counts(log.site)[1] == 80


def test_a_join_that_repeats_names_and_jsons_null_work_at_any_size(log, monkeypatch):
    monkeypatch.setattr(sql, "RANGES_COUNTED", 2)
    log.do("CREATE TABLE more (id TEXT, serial INTEGER, meta JSON)")
    log.do("INSERT INTO more VALUES (:id, 0, 'null')", ROWS[["id"]].to_dict("records"))
    log.site.configure(inbox=log.source(query="SELECT * FROM log JOIN more ON log.id = more.id"))
    log.add(range(1, 100))
    assert log.site.run().scored == 99
    log.add([0])
    assert [log.site.run().scored for _ in range(4)][-1] == 100


def test_a_locked_table_and_an_endless_query_are_outages(log, monkeypatch):
    monkeypatch.setattr(database_engines, "WAIT_SECONDS", 1)
    log.add(range(9))
    if not log.url.startswith("sqlite"):
        with log.engine.begin() as other, pytest.raises(UnavailableError, match="didn't answer in time"):
            other.execute(sa.text("LOCK TABLE log"))
            log.site.run()
    assert log.site.run().scored == 9
    monkeypatch.setattr(database_engines, "QUERY_SECONDS", 1)
    endless = "WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c) SELECT n AS serial, 0.5 AS prob FROM c"
    with pytest.raises(UnavailableError, match="didn't answer in time"):
        log.site.configure(inbox=log.source(query=endless)).run()


@pytest.mark.parametrize("state_url", ["sqlite"], indirect=True)
def test_a_new_column_does_not_become_the_id_and_one_time_in_another_zone_costs_its_row(log):
    log.do("CREATE TABLE plain (n INTEGER PRIMARY KEY, prob REAL, label INTEGER, time TEXT)")
    log.site.configure(inbox=log.source(table="plain", cursor="n"))
    insert, rows = (
        "INSERT INTO plain (prob, label, time) VALUES (:prob, :label, :time)",
        ROWS.assign(time="2026-01-01 10:00"),
    )
    log.do(insert, rows[:100].to_dict("records"))
    log.site.run()
    log.do("ALTER TABLE plain ADD COLUMN path TEXT")
    rows.loc[110, "time"] = "2026-01-01T10:00:00+02:00"
    log.do(insert, rows[100:].to_dict("records"))
    status = log.site.run()
    assert (status.charted, status.quarantined, status.skipped) == (149, 1, {})
