"""What reaches MLflow and the people on call."""

import io
import logging

import numpy as np
import pytest
from PIL import Image

import calmonitor
from calmonitor.demo.receiver import receiver
from calmonitor.errors import redact
from calmonitor.state import outbox
from calmonitor.stats.thinning import bucket_ends
from tests.marks import exhaustive_case
from tests.servers import free_port
from tests.sites import DAY, drifting, stream


@pytest.mark.slow
def test_thinned_points_keep_every_peak_and_signal(site):
    rows = drifting(5000, 120, seed=1, delta=6)
    site.put("a.csv", rows)
    site.run(publish=True)
    metrics, tables = site.metrics(), site.history()
    for name, chart in tables["charts"].groupby("chart"):
        ratio = chart["statistic"] / chart["limit"].clip(lower=1e-3)
        peaks = chart.loc[ratio.groupby(bucket_ends(chart["step"])).idxmax(), "step"]
        steps = sorted({*peaks, *tables["signals"].query("chart == @name")["step"]})
        assert len(steps) < 500
        for part in ("statistic", "limit"):
            assert metrics[f"charts/{name}/{part}"] == list(chart.set_index("step")[part][steps].items())
        assert max(value for _, value in metrics[f"charts/{name}/ratio"]) == ratio.max()

    first = tables["signals"]["step"].min()
    assert all((count > 0) == (step >= first) for step, count in metrics["signals"])
    step, gamma = metrics["rolling/gamma"][-1]
    window = rows[step - 1000 : step]
    assert gamma == pytest.approx(calmonitor.fit_llo(window["prob"], window["label"]).gamma)
    assert metrics["rolling/brier"][-1][1] == pytest.approx(np.mean((window["prob"] - window["label"]) ** 2))
    assert metrics["counts/scored"] == [(5120, 5120)]
    assert Image.open(io.BytesIO(site.artifact("chart.png"))).format == "PNG"
    tags = site.client().get_run(site.run_id()).data.tags
    assert (tags["calmonitor.state"], tags["calmonitor.open_review"]) == ("signal", "1")
    assert "reviews/review-1.html" in tags["mlflow.note.content"]


def test_a_million_steps_have_few_buckets():
    ends = bucket_ends(np.arange(1, 10**6 + 1))
    assert len(np.unique(ends)) < 900
    assert (np.diff(ends) >= 0).all()
    assert (bucket_ends(ends) == ends).all()


@pytest.mark.slow
@pytest.mark.parametrize("deleted", [exhaustive_case("run"), "experiment"])
def test_what_was_deleted_in_mlflow_is_published_again(site, deleted):
    site.put("a.csv", drifting(60, 60, seed=1, delta=30))
    site.run(publish=True)
    before, old, client = site.metrics(), site.run_id(), site.client()
    client.delete_run(old) if deleted == "run" else client.delete_experiment(client.get_run(old).info.experiment_id)
    assert site.run(publish=True).warnings == []
    assert site.run_id() != old
    assert site.metrics() == before
    assert b"review 1" in site.artifact("reviews/review-1.html")


def test_the_hint_needs_no_labels_and_opens_no_review(site):
    site.configure(reference="reference.csv").put("reference.csv", stream(2000, seed=1), site.folder)
    rows = stream(500, seed=2).drop(columns="label")
    site.put("a.csv", rows.assign(prob=rows["prob"] / 4))
    assert site.run(publish=True).open_review is None
    metrics = site.metrics()
    assert metrics["hint/distance"][0][1] > 0.5
    assert "hint/implied_brier" in metrics
    assert "hint/realised_brier" not in metrics


def test_a_signal_notifies_once_and_each_url_is_retried_until_it_takes_it(stored_site, caplog):
    site = stored_site
    caplog.set_level(logging.DEBUG, "apprise")
    caplog.set_level(logging.DEBUG, "urllib3")
    down = f"json://me:hunter2@127.0.0.1:{free_port()}/token-abc"
    with receiver() as (first, early), receiver() as (second, late):
        site.configure(notify=[down, f"{first}/token-abc"]).put("a.csv", drifting(100, 100, seed=1, delta=20))
        site.run(publish=True)
        status = site.run()
        assert (len(early), len(late)) == (1, 0)
        assert any("Entry 1 of `notify`" in warning for warning in status.warnings)
        shown = [caplog.text, str(status), *site.heard.lines, site.artifact("report.html").decode()]
        shown.append(str(site.client().get_run(site.run_id())))
        assert not any("hunter2" in text or "token-abc" in text for text in shown)

        site.configure(notify=[second, f"{first}/token-abc"]).put("b.csv", stream(100, seed=1, start=200, delta=20))
        site.run()
        assert site.run().warnings == []
    assert (len(early), len(late)) == (1, 1)
    assert early[0]["title"] == "calmonitor: m signals (review 1)"
    assert "more often than predicted" in early[0]["message"]
    assert site.run_id() in early[0]["message"]


def test_silence_is_not_health(stored_site):
    site = stored_site
    with receiver() as (url, messages):
        site.configure(notify=url, silence={"batches": "2d", "labels": "5d"}).put("0.csv", stream(10, seed=1))
        states = []
        for day, arrives in [(0, False), (3, False), (4, False), (4.5, True), (6, True), (7, True)]:
            site.ahead = day * DAY
            if arrives:
                site.put(f"{day}.csv", stream(10, seed=1, start=int(100 * day)).drop(columns="label"))
            states.append(site.run().state)
    assert states == ["in_control", "silent", "silent", "in_control", "silent", "silent"]
    assert [message["title"] for message in messages] == [
        "calmonitor: m gets no batches",
        "calmonitor: m gets no labels",
    ]


def test_a_monitor_that_keeps_failing_says_so_once(site):
    with receiver() as (url, messages):
        site.configure(notify=url, reference="missing.csv")
        for site.ahead, told in ((0, 0), (600, 0), (3600, 1), (7200, 1)):
            with pytest.raises(calmonitor.InputError):
                site.run()
            assert len(messages) == told
    assert (messages[0]["title"], "missing.csv" in messages[0]["message"]) == ("calmonitor: m is failing", True)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("postgresql://me:ab/cd+ef@db/x failed", "postgresql://***@db/x failed"),
        ("https://hunter2@host/x?access_token=abc&a=1", "https://***@host/x?access_token=***&a=1"),
        ("http://host:5000/models/cnn@champion", "http://host:5000/models/cnn@champion"),
    ],
)
def test_passwords_are_taken_out_of_messages(text, shown):
    assert redact(text) == shown


def test_mlflow_is_told_every_warning_but_that_it_was_itself_behind(site):
    site.put("a.csv", stream(20, seed=1))
    (site.inbox / "MLflow at work.csv").write_text("neither,columns\nof,use\n")
    site.run()
    with site.open() as monitor, monitor.locked(), monitor.commit() as connection:
        (entry,) = outbox.pending(connection, monitor.id, "publish_epoch")
        outbox.failed(connection, entry.id, "The disk was full.")
    assert "MLflow is not up to date: The disk was full." in site.run().warnings
    site.run(publish=True)
    report = site.artifact("report.html").decode()
    assert ("Quarantined: MLflow at work.csv" in report, "not up to date" in report) == (True, False)
