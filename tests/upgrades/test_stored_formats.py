"""Every stored field still has its key: what a release wrote is read and written back with nothing lost."""

import dataclasses
import json
import sqlite3
import zlib
from contextlib import closing

import pytest

from calmonitor.documents import Document
from calmonitor.monitoring.recalibration.pointer import Pointer
from calmonitor.reports.overview import OverviewRow
from calmonitor.state.schema import DocumentColumn, Table
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.charts.stored import StoredCharts
from calmonitor.stats.input_watch.watch import InputWatch
from tests.upgrades import pinned


@pytest.fixture(scope="module")
def databases(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp("pinned") for release in pinned.RELEASES}
    for release, folder in folders.items():
        pinned.unpack(release / "site.tar.xz", folder)
    return [folder / ".calmonitor" / "state.db" for folder in folders.values()]


def values(databases, table, column):
    for database in databases:
        with closing(sqlite3.connect(database)) as connection:
            if column not in [name for _, name, *_ in connection.execute(f"PRAGMA table_info({table})")]:
                continue  # It came with a later schema.
            yield from (value for (value,) in connection.execute(f"SELECT {column} FROM {table}") if value)


@pytest.fixture(scope="module")
def documents(databases):
    """Pairs of stored JSON and what it is read as."""
    stored = [
        (json.loads(text), column.type.read)
        for table in Table.metadata.tables.values()
        for column in table.columns
        if isinstance(column.type, DocumentColumn)
        for text in values(databases, table.name, column.name)
    ]
    charts = values(databases, "epochs", "chart_state")
    stored += [(json.loads(zlib.decompress(saved)), StoredCharts.from_dict) for saved in charts]
    watches = (saved for table in ("epochs", "recalibrations") for saved in values(databases, table, "input_watch"))
    stored += [(json.loads(zlib.decompress(saved)), InputWatch.from_dict) for saved in watches]
    for release in pinned.RELEASES:
        for version in pinned.read_json(release / "registry.json.xz").values():
            stored.append((json.loads(version["tags"]["calmonitor.images.stored_at"]), Pointer.from_dict))
        rows = pinned.read_json(release / "expected.json.xz").get("overview", ())
        stored += [(row, OverviewRow.from_dict) for row in rows]
    return [(each, read(each)) for each, read in stored]


def test_documents_are_written_back_as_they_were_stored(documents):
    for stored, document in documents:
        assert list(pinned.differences(document.to_dict(), stored, ignored=set())) == []


def test_running_charts_are_written_back_as_they_were_stored(databases):
    for saved in values(databases, "epochs", "chart_state"):
        again, stored = (json.loads(zlib.decompress(each)) for each in (ChartSet.from_bytes(saved).to_bytes(), saved))
        assert list(pinned.differences(again, stored, ignored=set())) == []


def kinds_in(value):
    if isinstance(value, Document):
        yield from type(value).__mro__
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from kinds_in(part)


def kinds_of(base):
    for kind in base.__subclasses__():
        yield from (kind, *kinds_of(kind))


def test_every_kind_of_document_is_pinned(documents):
    ours = {kind for kind in kinds_of(Document) if kind.__module__.startswith("calmonitor.")}
    assert ours - {*kinds_in([document for _, document in documents])} == set(), (
        "Pin it: see docs/maintaining/extending.md"
    )
