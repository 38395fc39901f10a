"""What MLflow shows of a monitor before anyone opens its run."""

import re
from pathlib import Path
from urllib.parse import parse_qsl

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from calmonitor.errors import InputError
from calmonitor.monitoring.publishing.mlflow_runs import review_link
from calmonitor.monitoring.step_names import axis_names
from tests import sites
from tests.sites import drifting, stream


def overview(site):
    client = site.client()
    (run,) = client.search_runs([client.get_experiment_by_name("calmonitor overview").experiment_id])
    text = Path(client.download_artifacts(run.info.run_id, "overview.md", str(site.folder))).read_text()
    return re.findall(r"^(\*\*.*?) · (.*)\n\n(!\[.*\))? ?Labels waiting: (.*)\. Last run: (.*)\.$", text, re.M)


def pixels(site):
    address = dict(parse_qsl(overview(site)[0][2].partition("?")[2][:-1]))
    picture = site.client().download_artifacts(address["run_uuid"], address["path"], str(site.folder))
    return np.asarray(Image.open(picture).convert("L"))


def test_a_signal_shows_in_the_lists_and_leaves_them_when_it_is_decided(site):
    verdict = site.run(drifting(200, 100, seed=1, delta=30), publish=True).verdict
    client = site.client()

    def shown():
        tags = client.get_experiment_by_name("calmonitor/m").tags
        return tags["calmonitor.state"], tags["mlflow.note.content"], client.get_run(site.run_id()).info.run_name

    assert shown() == ("signal", f"▲ Signal. {verdict}", "epoch 1 ▲ Signal")
    ((_, said, *_),) = overview(site)
    assert said.startswith("**▲ Signal.**") and "review-1.html" in said
    top = pixels(site)[3] < 255
    assert top[-1] and not top[: 2 * len(top) // 3].any()
    site.resolve("dismiss", publish=True)
    assert shown()[::2] == ("in_control", "epoch 1")
    assert overview(site)[0][2] == ""


def test_the_small_chart_has_no_dips_where_the_points_are_thinned(site):
    site.run(drifting(500, 3000, seed=1, delta=30), publish=True)
    assert (pixels(site)[3, 30:] < 255).all()


def test_monitors_of_other_files_are_listed_and_a_stopped_one_is_silent_on_every_page(site):
    site.run(stream(20, seed=1), publish=True)
    first = site.config
    site.name, site.config = "second", site.folder / "second.yaml"
    site.configure().put("bad.csv", stream(9, seed=1).assign(prob=[0.5] * 4 + [7] * 5))
    site.ahead = 10 * sites.DAY
    site.run(stream(20, seed=1, start=50), publish=True)
    (_, stopped, *_), (_, warned, *_) = overview(site)
    assert stopped.startswith("**◆ Silent.** No new predictions")
    assert "**⚠ 1 warning.** Quarantined in the last week, and so not checked: 5," in warned
    site.name, site.config = "m", first
    client = site.client()
    assert "◆ Silent" in site.artifact("report.html").decode()
    assert client.get_run(site.run_id()).data.tags["calmonitor.state"] == "silent"
    assert client.get_experiment_by_name("calmonitor/m").tags["calmonitor.state"] == "silent"


def test_a_failing_monitors_report_says_so(site):
    site.run(stream(20, seed=1), publish=True)
    with pytest.raises(InputError):
        site.configure(inbox={"url": "sqlite:///none.db", "table": "none", "cursor": "id"}).run(publish=True)
    assert "✕ Failing" in site.artifact("report.html").decode()
    assert overview(site)[0][1].startswith("**✕ Failing.**")


def test_it_has_the_monitors_of_every_site_most_urgent_first_and_drops_those_that_were_removed(site, tmp_path):
    site.run(stream(20, seed=1).drop(columns="label"), publish=True)
    other = sites.Site(tmp_path / "other", None)
    other.top["mlflow"] = f"sqlite:///{site.folder}/.calmonitor/mlflow.db"
    other.configure().run(drifting(0, 100, seed=1, delta=30), publish=True)
    shown = [(row[1].split()[1], row[3], "(site" in row[0]) for row in overview(site)]
    assert shown == [("Signal.**", "0", True), ("Waiting.**", "20", True)]
    site.name = "renamed"
    site.configure().run(publish=True)
    assert [row[0] for row in overview(site)] == ["**m**", "**renamed**"]


def test_links_use_the_address_that_was_given_or_else_the_port_that_the_ui_last_had(site):
    site.run(drifting(0, 100, seed=1, delta=30), publish=True)
    with site.open() as monitor:
        monitor.tracking.note_ui_port(5123)
        assert review_link(monitor, 1).startswith("http://127.0.0.1:5123/#/experiments/")
    site.top["mlflow_ui"] = "https://ml.example.org/mlflow/"
    with site.configure().open() as monitor:
        assert review_link(monitor, 1).startswith("https://ml.example.org/mlflow/#/experiments/")


def test_steps_are_named_by_their_date_or_else_by_their_file(site):
    site.put("monday.csv", stream(100, seed=1).drop(columns="time"))
    site.run()
    site.put("tuesday.csv", stream(100, seed=1, start=100, delta=40).drop(columns="time")[:60])
    site.run()
    site.run(stream(10, seed=1, start=200).assign(time=pd.Timestamp("2026-03-03")))
    with site.open() as monitor:
        assert axis_names(monitor, 1, [1, 150, 165, 999]) == {1: "monday.csv", 150: "tuesday.csv", 165: "3 Mar 2026"}
    assert "since about file " in site.reviews()[0].verdict


def test_with_nothing_new_the_last_run_is_brought_up_to_date_once_an_hour(site):
    shown = []
    for site.ahead in (0, 1800, 3700):
        site.run(publish=True)
        shown.append(overview(site)[0][-1])
    assert shown[0] == shown[1] != shown[2]
