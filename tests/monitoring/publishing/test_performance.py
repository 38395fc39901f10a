"""How the model is doing: each day's figures, the pages that show them, and `report` and `export` for a period."""

import re
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from calmonitor.monitoring.period_report import period_report
from calmonitor.reports.periods import ALWAYS
from calmonitor.state import epochs
from tests.sites import START, cameras, drifting, stream

FIRST_DAY = START.value // 86_400_000_000_000


def performance(site):
    with site.open() as monitor:
        return period_report(monitor, ALWAYS).performance


def by_day(site, segment=None):
    """Predictions, labelled rows and accuracy."""
    tallies = {day: each.segments.get(segment, each.whole) for day, each in performance(site).days.items()}
    return {
        day: (t.predictions, t.labelled, t.labelled and round(t.figure("accuracy").value, 9))
        for day, t in tallies.items()
    }


def expected_by_day(frame):
    days = frame.assign(right=(frame["prob"] > 0.5) == frame["label"]).groupby(
        (frame["time"] - START).dt.days + FIRST_DAY
    )
    return {day: (len(rows), len(rows), round(rows["right"].mean(), 9)) for day, rows in days}


def words(html):
    return " ".join(re.sub(r"<style.*?</style>|<[^>]*>", " ", html, flags=re.S).split())


def test_days_follow_late_labels_late_segments_corrections_and_epochs_and_outlast_the_rows(stored_site):
    site, frame = stored_site.configure(segment_by="camera", keep_for="30d"), cameras(20)
    site.run(frame[["id", "time", "prob"]][:1250])
    assert by_day(site)[FIRST_DAY] == (100, 0, 0)
    site.run(None, frame[["id", "label", "camera"]][:1250])
    site.do("promote", None, None)
    site.run(frame[1250:])
    frame.loc[:30, "label"] = 1 - frame["label"]
    site.run(None, frame[["id", "label"]][:31])
    site.ahead = 40 * 86_400
    site.run()
    assert len(site.history()["predictions"]) < len(frame)
    assert by_day(site) == expected_by_day(frame)
    assert by_day(site, "dock") == expected_by_day(frame[frame["camera"] == "dock"])


def test_predictions_from_before_the_days_were_kept_are_counted_once(site):
    frame = cameras(10)
    site.run(frame[:650])
    with closing(sqlite3.connect(site.folder / ".calmonitor" / "state.db")) as state, state:
        state.executescript("DELETE FROM days; UPDATE monitors SET tallied_through = 0")
    site.run(frame[650:])
    assert by_day(site) == expected_by_day(frame)


def test_under_adapt_the_figures_are_of_what_was_served(site):
    site.configure(adapt=True, false_alarm_every=10**9)
    for start in range(0, 3000, 500):
        site.run(stream(500, seed=1, start=start, delta=1.6))
    whole = performance(site).total.whole
    assert whole.figure("adapt_gain").value > 0.005
    assert whole.figure("cost") is None


def test_the_report_opens_on_the_model_with_the_worst_segment_first_and_mlflow_has_the_same_figures(site):
    frame = cameras()
    site.configure(segment_by="camera").put("bad.csv", frame[:9].assign(id=list("abcdefghi"), prob=[0.5] * 4 + [7] * 5))
    site.put("rows.csv", frame)
    site.run(publish=True)
    page = words(site.artifact("report.html").decode())
    parts = ["Signal", "Needs attention", "How the model is doing", "February 2026", "Review 1, open", "By camera"]
    places = [page.index(part) for part in [*parts, "By class", "The charts"]]
    assert places == sorted(places)
    assert page.count("Quarantined in the last week") == 1
    assert performance(site).segments[0].name == "dock"
    assert "Recall" not in page.partition("By class")[0]
    logged, expected = site.metrics(), expected_by_day(frame)
    assert dict(logged["daily/accuracy"])[FIRST_DAY + 65] == pytest.approx(expected[FIRST_DAY + 65][2])
    assert len(logged["daily/ece_high"]) == len(logged["daily/accuracy_by_segment/dock"]) == 70
    assert f"Accuracy {logged['report/accuracy'][-1][1]:.1%}" in page
    with site.open() as monitor, monitor.read() as connection:
        watch = epochs.current(connection, monitor.id).progress.cost
    assert performance(site).total.whole.figure("cost").value == pytest.approx((watch.total + watch.block).share)


def test_a_rare_event_has_recall_and_precision(site):
    random = np.random.default_rng(0)
    frame = stream(3000, seed=1).assign(prob=random.beta(0.1, 2, 3000))
    site.run(frame.assign(label=(random.random(3000) < frame["prob"]).astype(int)))
    assert [each.name for each in performance(site).figures][:3] == ["accuracy", "recall", "precision"]


def test_report_and_export_cover_the_same_period_with_its_incidents_and_who_decided(site, command):
    frame = cameras(broken_from=35)
    site.configure(segment_by="camera").run(frame)
    site.resolve("dismiss", by="Kim", reason="The lens was <dirty>.")
    february = ("--since", "2026-02-01", "--until", "2026-02-28")
    code, printed, _ = command(site.folder, "report", *february, "--to", "out/feb.html")
    rows = frame[frame["time"].dt.month == 2]
    accuracy = ((rows["prob"] > 0.5) == rows["label"]).mean()
    assert (code, printed.splitlines()[0]) == (
        0,
        f"February 2026: 2,800 predictions, 2,800 labelled, accuracy {accuracy:.0%}. 1 review.",
    )
    page = words((site.folder / "out" / "feb.html").read_text())
    assert "Decision: dismiss, by Kim at" in page
    assert "The lens was &lt;dirty&gt;." in page
    assert "No reviews" in command(site.folder, "report", "--until", "2026-01-20")[1]

    assert command(site.folder, "export", *february)[0] == 0
    tables = {file.stem: pd.read_parquet(file) for file in (site.folder / "calmonitor-export" / "m").iterdir()}
    assert sorted(tables["predictions"]["id"]) == sorted(rows["id"])
    assert (tables["charts"]["step"].min(), tables["charts"]["step"].max()) == (3101, 5900)
    assert tables["decisions"]["decided_by"].tolist() == ["Kim"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("--since", "2026-02-01", "--until", "2026-01-01"), "is after --until"),
        (("--since", "2025-01-01", "--until", "2025-02-01"), "They are of 1 January 2026"),
        (("--since", "01/02/2026"), "%Y-%m-%d"),
        (("--to", "inbox/a.csv"), "ends in .html"),
    ],
)
def test_report_refuses_what_it_cant_do(site, command, arguments, said):
    site.run(stream(10, seed=1))
    code, _, error = command(site.folder, "report", *arguments)
    assert code == 2
    assert said in error


def test_a_change_in_the_inputs_stays_in_the_history_after_it_ends(site):
    frame = cameras(40).drop(columns="label")
    frame.loc[2000:2999, "prob"] = frame["prob"] / 5
    for start in range(0, 4000, 500):
        site.run(frame[start : start + 500])
    (spell,) = performance(site).spells
    assert abs(spell.first - FIRST_DAY - 20) <= 2
    assert 29 <= spell.last - FIRST_DAY < 39
    assert any("It ended after" in each.lines[-1] for each in performance(site).incidents)


def test_a_decided_review_says_so_first_and_is_linked_from_its_epoch(site):
    site.run(drifting(200, 400, seed=1, delta=8), publish=True)
    site.resolve("recalibrate", by="Kim", publish=True)
    page = site.artifact("reviews/review-1.html").decode()
    assert "<h1>Decision: recalibrate, by Kim at" in page
    assert "Recommended" not in page
    assert "[Review 1 (recalibrate)](#/" in site.client().get_run(site.run_id()).data.tags["mlflow.note.content"]
