import threading

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from calmonitor.errors import InputError, UnavailableError
from calmonitor.state import monitors
from calmonitor.state.database import MIGRATIONS, SCHEMA_REVISION, VERSION_TABLE, Database
from calmonitor.state.schema import Table
from tests.servers import free_port


def test_the_migrations_make_the_schema(state_url):
    with Database(state_url).read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, Table.metadata) == []
    assert ScriptDirectory(str(MIGRATIONS)).get_current_head() == SCHEMA_REVISION


def test_state_from_a_newer_version_is_refused_untouched(state_url):
    database = Database(state_url)
    with database.write() as connection:
        connection.execute(sa.text(f"UPDATE {VERSION_TABLE} SET version_num = '9999'"))
    with pytest.raises(InputError, match=r"newer calmonitor.*Upgrade"):
        Database(state_url)
    with database.read() as connection:
        assert connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}")) == "9999"


def test_a_failed_transaction_leaves_nothing(state_url):
    database = Database(state_url)
    monitor_id = monitors.ensure(database, "m")
    with pytest.raises(ZeroDivisionError), database.write() as connection:
        monitors.record_pass(connection, monitors.get(connection, monitor_id), 0, "half done")
        raise ZeroDivisionError
    with database.read() as connection:
        assert monitors.get(connection, monitor_id).last_error is None


def test_several_first_uses_at_once_agree(state_url):
    ids = []
    threads = [threading.Thread(target=lambda: ids.append(monitors.ensure(Database(state_url), "m"))) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(ids) == 4
    assert len(set(ids)) == 1


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "state.db").write_text("not a database, but long enough to be taken for one" * 10)
    with pytest.raises(InputError, match=r"state\.db is damaged.*backup"):
        Database(f"sqlite:///{tmp_path / 'state.db'}")


def test_an_unreachable_server_is_named_without_its_password():
    with pytest.raises(UnavailableError, match="Check that it is running") as caught:
        Database(f"postgresql://me:hunter2@127.0.0.1:{free_port()}/state")
    assert "hunter2" not in str(caught.value)


def test_other_kinds_of_url_are_refused():
    with pytest.raises(InputError, match="sqlite:///PATH or postgresql://"):
        Database("state.db")


def test_an_old_sqlite_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 31, 1))
    with pytest.raises(InputError, match=r"SQLite 3\.31\.1.*3\.35"):
        Database(f"sqlite:///{tmp_path / 'state.db'}")


@pytest.mark.parametrize("state_url", ["postgresql"], indirect=True)
def test_a_role_that_cannot_create_tables_is_told_what_to_grant(state_url):
    url = sa.make_url(state_url)
    with sa.create_engine(url.set(drivername="postgresql+psycopg"), poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql(f"CREATE ROLE {url.database} LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    with pytest.raises(InputError, match="GRANT CREATE"):
        Database(url.set(username=url.database).render_as_string(hide_password=False))
