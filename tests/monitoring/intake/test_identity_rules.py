"""The two rules of docs/reference/inputs.md against a plain model, whatever is done to the files.

A row is counted once, and the label that was written last wins.
"""

import gzip
import itertools
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from calmonitor.monitoring.health.status import status
from calmonitor.monitoring.intake.labels.writer import REMOVED
from calmonitor.monitoring.intake.prediction_writer import REPEATED, REPEATED_WITHOUT_ID
from calmonitor.monitoring.pipeline import Pipeline
from calmonitor.state import predictions
from tests.sites import DAY, START, Site

ROWS = 30
INDEX = st.integers(0, 99)


@dataclass
class Row:
    """A prediction that the team made. `written` is the label beside it, and `label` the one that should count."""

    serial: int
    id: str
    prob: float
    written: int | None
    label: int | None
    from_a_table: bool = False
    removed: bool = False


class IntakeOnly(Pipeline):
    def flush(self):
        pass


class Files(RuleBasedStateMachine):
    scratch: Path

    @initialize(ids=st.booleans(), times=st.booleans(), decimals=st.sampled_from([2, 17]))
    def begin(self, ids, times, decimals):
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        self.site = Site(folder, None, keep_for="30d", charts=["shift_up"], false_alarm_every=10**12)
        self.ids, self.times, self.decimals = ids, times, decimals
        self.random, self.names, self.clock = np.random.default_rng(0), itertools.count(), itertools.count(10**9)
        self.rows, self.tables, self.labels, self.free_ids = [], {}, {}, []
        self.digits, self.changes, self.edits = {}, 0, 0
        self.merged, self.corrections_in_merged = set(), 0
        self.add_a_table()

    def new_rows(self):
        new = []
        for _ in range(ROWS):
            serial, prob = len(self.rows), round(self.random.uniform(0.05, 0.95), self.decimals)
            label = int(self.random.random() < prob) if self.random.random() < 0.7 else None
            new.append(Row(serial, self.free_ids.pop() if self.free_ids else f"r{serial}", prob, label, label))
            self.rows.append(new[-1])
        return new

    def text_of(self, name):
        if name in self.labels:
            return "".join(["id,label\n", *(f"{row.id},{label}\n" for row, label in self.labels[name])])
        rows = self.tables[name]
        frame = pd.DataFrame({"label": pd.array([row.written for row in rows], "Int64"), "n": [r.serial for r in rows]})
        if self.ids:
            frame["id"] = [row.id for row in rows]
        if self.times:
            frame["time"] = START + pd.to_timedelta(frame["n"] * 3600, "s")
        return frame.assign(prob=[row.prob for row in rows]).to_csv(index=False, float_format=self.digits.get(name))

    def save(self, name, text=None):
        data, file = (text or self.text_of(name)).encode(), self.site.folder / name
        file.write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        os.utime(file, (0, next(self.clock)))

    def delete(self, name):
        (self.site.folder / name).unlink()
        return (self.labels if name in self.labels else self.tables).pop(name)

    def run(self):
        with self.site.open() as monitor:
            IntakeOnly(monitor).run()
            return status(monitor)

    def pick(self, files, index):
        return list(files)[index % len(files)]

    def may_merge(self):
        """See test_rows_with_no_ids_are_known_under_a_new_name_after_two_corrections."""
        return self.ids or not self.corrections_in_merged

    def give(self, row, label, *, from_a_table):
        if from_a_table or not row.from_a_table:
            self.changes += row.label not in (None, label)
            row.label, row.from_a_table = label, from_a_table

    def pass_agrees(self):
        found = self.run()
        with self.site.open() as monitor, monitor.read() as connection:
            stored = predictions.by_id(connection, range(1, 2 * len(self.rows)))
        labels = sorted((int(row.extras["n"]), row.latest_outcome) for row in stored.values())
        assert labels == [(row.serial, row.label) for row in self.rows if not row.removed]
        assert (found.scored, found.quarantined, found.changed_labels) == (len(self.rows), 0, self.changes)
        left_out = sum(n for why, n in found.skipped.items() if why not in (REPEATED, REPEATED_WITHOUT_ID, REMOVED))
        assert found.scored == found.charted + found.awaiting_labels + found.held + left_out

    @rule()
    def add_a_table(self):
        self.tables[name := f"inbox/{next(self.names)}.csv"] = self.new_rows()
        self.save(name)
        self.pass_agrees()

    @rule(index=INDEX, cut=st.sampled_from([0, 4, 14, 200]))
    def append(self, index, cut):
        self.tables[name := self.pick(self.tables, index)] += self.new_rows()
        if cut and not name.endswith(".gz"):
            self.save(name, self.text_of(name)[: -cut - 1])
            os.utime(self.site.folder / name)
            self.run()
        self.save(name)
        self.pass_agrees()

    @rule(index=INDEX)
    def write_over(self, index):
        self.tables[name := self.pick(self.tables, index)] = self.new_rows()
        self.save(name)
        self.pass_agrees()

    @rule(index=INDEX, digits=st.sampled_from(["%.9f", "%.6f", "%.4g"]), halfway=st.booleans())
    def save_again_with_fewer_digits(self, index, digits, halfway):
        if digits == "%.4g" and not (self.ids or self.times):
            digits = "%.6f"  # See test_new_rows_with_few_digits_are_told_from_those_that_they_were_written_over.
        self.digits[name := self.pick(self.tables, index)] = digits
        if halfway:
            self.save(name, "".join(self.text_of(name).splitlines(keepends=True)[: ROWS // 2]))
            self.run()
        self.save(name)
        self.pass_agrees()

    @precondition(lambda self: self.may_merge())
    @rule(index=INDEX, of_labels=st.booleans(), count=st.integers(1, 3), suffix=st.sampled_from([".csv", ".csv.gz"]))
    def merge_or_rename(self, index, of_labels, count, suffix):
        files = self.labels if of_labels and self.labels else self.tables
        names = list(files)[index % len(files) :][:count]
        merged = [row for name in names for row in self.delete(name)]
        files[name := f"{Path(names[0]).parent}/{next(self.names)}{suffix}"] = merged
        self.merged.add(name)
        self.save(name)
        self.pass_agrees()

    @rule(index=INDEX, place=INDEX)
    def correct_beside_the_prediction(self, index, place):
        rows = self.tables[name := self.pick(self.tables, index)]
        if not (row := rows[place % len(rows)]).removed:
            row.written = 1 - (row.written or 0)
            self.give(row, row.written, from_a_table=False)
            self.corrections_in_merged += name in self.merged
        self.save(name)
        self.pass_agrees()

    @precondition(lambda self: self.ids)
    @rule(index=INDEX, place=st.integers(1, 3), way=st.sampled_from(["new file", "append", "edit", "save again"]))
    def label(self, index, place, way):
        row = self.rows[-place]
        name = self.pick(self.labels, index) if self.labels and way != "new file" else f"labels/{next(self.names)}.csv"
        lines, label = self.labels.setdefault(name, []), 1 - (row.label or 0)
        own = [line for line in lines if line[0] is row]
        if way == "save again" and lines:
            lines.sort(key=lambda line: -line[0].serial)
        elif not row.removed:
            if way == "edit" and len(own) == 1 and own[0][1] != label:
                lines.remove(own[0])
            lines.append((row, label))
            self.give(row, label, from_a_table=True)
        self.save(name)
        self.pass_agrees()

    @rule()
    def edit_a_setting(self):
        self.edits += 1
        self.site.configure(table={"timezone": ("Asia/Tokyo", "UTC")[self.edits % 2], "label": "label"})
        self.pass_agrees()

    @rule(reuse=st.booleans())
    def prune(self, reuse):
        self.site.configure(seed=next(self.names)).ahead += 40 * DAY
        for row in self.rows:
            self.free_ids += [row.id] * (reuse and not row.removed and self.decimals > 2)
            row.removed = True
        self.changes = 0
        self.pass_agrees()


def check_random_stories(scratch, factory, examples, steps):
    Files.scratch = scratch
    # Shrinking would take minutes.
    unshrunk = settings(
        max_examples=examples,
        stateful_step_count=steps,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    run_state_machine_as_test(factory, settings=unshrunk)


@pytest.mark.slow
def test_each_row_and_label_counts_once(tmp_path):
    check_random_stories(tmp_path, Files, int(os.environ.get("CALMONITOR_TEST_EXAMPLES", 10)), steps=12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("share", range(8))
def test_each_row_and_label_counts_once_in_200_longer_stories(tmp_path, share):
    """They come in shares, each with a seed of its own, so that several processes can take them."""
    files = type("Files", (Files,), {})  # `seed` changes the class that it is given.
    check_random_stories(tmp_path, seed(share)(files), examples=25, steps=24)


def begun(scratch, *, ids):
    Files.scratch = scratch
    (files := Files()).begin(ids=ids, times=False, decimals=17)
    return files


def rename(files):
    files.merge_or_rename(index=0, of_labels=False, count=1, suffix=".csv")


@pytest.mark.parametrize("pruned", [False, True])
def test_rows_are_known_under_a_new_name_with_more_digits_than_they_came_with(tmp_path, pruned):
    files = begun(tmp_path, ids=True)
    files.save_again_with_fewer_digits(index=0, digits="%.4g", halfway=False)
    files.append(index=0, cut=0)
    if pruned:
        files.prune(reuse=False)
    rename(files)


def test_rows_are_known_under_a_new_name_after_their_ids_were_removed_twice(tmp_path):
    files = begun(tmp_path, ids=True)
    files.prune(reuse=True)
    files.append(index=0, cut=0)
    files.prune(reuse=False)
    rename(files)


# Rows with neither id nor time are known by statistics alone. These are two limits of that, which the manual states.
@pytest.mark.xfail(raises=AssertionError, strict=True, reason="they pass for the same inputs, scored on another day")
def test_rows_with_no_ids_are_known_under_a_new_name_after_two_corrections(tmp_path):
    rename(files := begun(tmp_path, ids=False))
    files.correct_beside_the_prediction(index=0, place=22)
    files.correct_beside_the_prediction(index=0, place=2)
    rename(files)


@pytest.mark.xfail(raises=AssertionError, strict=True, reason="3 of 30 rows agree by chance, and pass for repeats")
def test_new_rows_with_few_digits_are_told_from_those_that_they_were_written_over(tmp_path):
    files = begun(tmp_path, ids=False)
    files.digits["inbox/0.csv"] = "%.4g"
    for _ in range(6):
        files.write_over(index=0)
