import csv
import json
import subprocess
import sys

import pytest
import yaml

import calmonitor
from calmonitor.config.monitor import MonitorSettings
from calmonitor.config.project import Project
from calmonitor.errors import InputError
from tests.sites import drifting, stream


def test_import_and_help_load_no_heavy_library():
    program = (
        "import sys, calmonitor\n"
        "calmonitor.fit_llo, calmonitor.CalibrationCusum\n"
        "from calmonitor.cli.app import app\n"
        "app(['--help'], standalone_mode=False)\n"
        "print('HEAVY', {'torch', 'mlflow', 'prefect'} & set(sys.modules))\n"
    )
    assert "HEAVY set()" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout


@pytest.mark.slow
def test_status_and_an_idle_run_import_only_what_they_need(site):
    site.put("a.csv", stream(100, seed=0))
    site.run(publish=True)
    for line, unwanted in ("status", "pandas pyarrow"), ("run --no-prefect", ""):
        imported = site.command(*line.split(), env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split()
        assert "sqlalchemy" in imported
        assert {*f"{unwanted} numba matplotlib mlflow scipy.stats torch prefect".split()} & {*imported} == set()


def test_every_public_name_exists():
    assert all(callable(getattr(calmonitor, name)) for name in calmonitor.__all__)


def test_init_writes_a_valid_file_and_never_overwrites(command, tmp_path, monkeypatch):
    code, _, errors = command(tmp_path, "status")
    assert (code, "`calmonitor init` writes one" in errors) == (2, True)
    assert command(tmp_path, "init")[0] == 0
    assert command(tmp_path, "init")[0] == 2
    assert "not started" in command(tmp_path, "status")[1]

    # The commented examples are valid too.
    file = tmp_path / "calmonitor.yaml"
    lines = [
        line.replace("# ", "", 1) if line.split()[:1] == ["#"] and line.split()[1].endswith(":") else line
        for line in file.read_text().splitlines()
    ]
    file.write_text("\n".join(lines))
    monkeypatch.setenv("ALERT_URL", "json://127.0.0.1")
    assert Project.load(file).settings.monitors["vehicles"].labels == "data/labels"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inbx": "x"}, "Did you mean `inbox`"),
        ({"model": "vehicle.pt"}, "models:/NAME@ALIAS"),
        ({"model": "models:/a@b"}, "needs an `inbox`"),
        ({"publish_as": "models:/a@b"}, "name of a registered model alone"),
        ({"classes": ["a", "b"], "event": "c"}, "not one of `classes`"),
        ({"classes": ["a", "b"], "event": ["a", "b"]}, "not all or none"),
        ({"classes": "a, b"}, "should be a list such as"),
        ({"charts": ["shift"]}, "not one of shift_up"),
        ({"charts": [{"name": "none"}]}, "could never signal"),
        ({"unlabelled": "non_event"}, "needs `label_wait`"),
        ({"on_signal": "retrain"}, "retrain.trainer"),
        ({"false_alarm_every": "1e-5"}, "whole number"),
    ],
)
def test_a_wrong_setting_names_the_file_the_line_and_the_fix(tmp_path, settings, message):
    (tmp_path / "calmonitor.yaml").write_text(yaml.safe_dump({"monitors": {"m": settings}}))
    with pytest.raises(InputError, match=rf"calmonitor.yaml, line \d+: monitors.m.*{message}"):
        Project.load(tmp_path)


def test_every_setting_is_documented(pytestconfig):
    page = (pytestconfig.rootpath / "docs" / "reference" / "configuration.md").read_text()
    assert [name for name in MonitorSettings.model_fields if f"`{name}" not in page] == []


def test_a_review_from_the_command_line(command, site):
    site.put("a.csv", drifting(600, 300, seed=1, delta=5))
    assert command(site.folder, "run", "--no-prefect")[0] == 3
    code, printed, _ = command(site.folder, "status", "--json")
    (status,) = json.loads(printed)
    promised = {"name": "m", "state": "signal", "model_version": None, "scored": 900, "charted": 900}
    promised |= {"awaiting_labels": 0, "quarantined": 0, "open_review": 1}
    assert (code, {name: status[name] for name in promised}, len(status["charts"])) == (3, promised, 4)
    assert "shift_up" in command(site.folder, "status")[1]
    assert "open" in command(site.folder, "review", "list")[1]
    assert "calmonitor review resolve 1 recalibrate" in command(site.folder, "review", "show", 1)[1]
    for mistake in (("review", "show", 7), ("review", "resolve", 1, "ignore"), ("status", "n"), ("calibrate",)):
        assert command(site.folder, *mistake)[0] == 2
    assert command(site.folder, "review", "resolve", 1, "dismiss", "--by", "me", "--reason", "[red]A sale")[0] == 0
    assert "Reason: [red]A sale" in command(site.folder, "review", "show", 1)[1]
    assert command(site.folder, "review", "resolve", 1, "dismiss")[0] == 2
    assert command(site.folder.parent, "status", "-c", site.config)[0] == 0


def test_export_gives_every_value_and_keeps_formulas_as_text(command, stored_site):
    site, rows = stored_site, stream(3000, seed=1)
    rows.loc[0, "id"] = "=1+1"
    site.put("a.csv", rows)
    site.run()
    assert command(site.folder, "export", "--format", "csv", "--to", "out")[0] == 0
    tables = {
        file.stem: list(csv.DictReader(file.read_text("utf-8-sig").splitlines()))
        for file in site.folder.glob("out/m/*")
    }
    assert (len(tables["predictions"]), len(tables["charts"]), len(tables)) == (3000, 12_000, 10)
    assert tables["predictions"][0]["id"] == "'=1+1"
    assert [float(row["recalibrated"]) for row in tables["predictions"]] == pytest.approx(list(rows["prob"]))
    assert site.history()["predictions"]["id"][0] == "=1+1"


@pytest.mark.exhaustive
def test_design_tells_the_cost_at_the_users_volume(command, site):
    assert command(site.folder, "design")[0] == 2
    site.put("a.csv", stream(3000, seed=1))
    site.run()
    found = json.loads(command(site.folder, "design", "--json")[1])
    assert found["per_day"] == pytest.approx(1440)
    assert 0.8 < found["false_alarms_a_month"] / (1440 * 30.44 / 100_000) <= 1
    assert {delay["tuned"] for delay in found["delays"]} == {True, False}
    printed = command(site.folder, "design", "--per-day", "1,000", "--false-alarm-every", "1e4")[1]
    assert "at most one in 10,000" in printed
    assert "At 1,000 predictions a day" in printed


def test_doctor_says_how_to_fix_each_thing(command, image_site):
    site = image_site
    code, printed, _ = command(site.folder, "doctor")
    assert (code, "scores on the device" in printed, "FAIL" in printed) == (0, True, False)
    site.configure(
        inbox="nowhere", notify="nonsense://hunter2", outputs="probabilities", retrain={"trainer": "absent:train"}
    )
    code, printed, _ = command(site.folder, "doctor")
    failed = {line.split(": ")[1] for line in printed.splitlines() if line.startswith("FAIL")}
    assert (code, failed, "hunter2" in printed) == (2, {"inbox", "notify", "model", "trainer"}, False)


def test_the_demo_leaves_other_peoples_folders_alone(command, site):
    code, _, errors = command(site.folder, "demo", "--folder", ".")
    assert (code, "left alone" in errors, site.config.exists()) == (2, True, True)


def test_doctor_tries_a_monitors_tables(command, site):
    site.put("a.csv", stream(20, seed=1).rename(columns={"prob": "churn"}))
    code, printed, _ = command(site.folder, "doctor")
    assert (code, "Name it with `table.prob`" in printed) == (2, True)
    site.configure(table={"prob": "churn"})
    assert command(site.folder, "doctor")[0] == 0


def test_init_fills_in_the_registered_model_and_the_folders(command, image_site):
    folder = image_site.folder
    image_site.config.unlink()
    (folder / "data").mkdir()
    (folder / "reference").rename(folder / "data" / "val")
    code, printed, _ = command(folder, "init")
    assert (code, "Check that the model's outputs are too" in " ".join(printed.split())) == (0, True)
    found = Project.load(folder).settings.monitors["brightness"]
    assert (found.model, found.classes, found.event) == ("models:/brightness@champion", ("bright", "dark"), None)
    assert (found.reference, found.inbox, found.labels, found.preprocess.size) == (
        "data/val",
        "inbox",
        "labels",
        (4, 4),
    )
    assert found.accuracy_drop == 0.05


def test_init_among_tables_writes_a_monitor_that_runs(command, site):
    site.config.unlink()
    site.put("a.csv", stream(50, seed=0))
    assert "a monitor of tables" in command(site.folder, "init")[1]
    assert "No signal in 50 predictions" in command(site.folder, "run", "--no-prefect")[1]


def test_prometheus_reads_the_status_and_a_signal_doesnt_fail_the_command(command, site):
    from prometheus_client.parser import text_string_to_metric_families

    site.others = {"idle": {}}
    site.configure(segment_by="camera").run(drifting(100, 100, seed=1, delta=30).assign(camera='a "b" \\ c'))
    code, printed, _ = command(site.folder, "status", "--prometheus")
    samples = [sample for family in text_string_to_metric_families(printed) for sample in family.samples]
    values = {(each.name, each.labels["monitor"], each.labels.get("state")): each.value for each in samples}
    assert (code, values["calmonitor_state", "m", "signal"], values["calmonitor_signal", "idle", None]) == (0, 1, 0)
    assert values["calmonitor_last_run_timestamp_seconds", "m", None] == pytest.approx(site.now(), abs=600)
    assert values["calmonitor_last_run_timestamp_seconds", "idle", None] == 0
    assert values["calmonitor_limit_ratio", "m", None] > 1
    assert site.reviews()[0].verdict in [each.labels.get("verdict") for each in samples]
