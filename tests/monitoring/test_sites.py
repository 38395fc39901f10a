"""Sites that share an MLflow, move, or meet stores that won't work."""

import json
import shutil
import sqlite3
from contextlib import closing
from unittest.mock import Mock

import pytest

import calmonitor
from calmonitor.errors import InputError
from calmonitor.tracking import registry, runs
from calmonitor.tracking.connection import Tracking
from tests.marks import exhaustive_case
from tests.sites import ImageSite, Site, drifting, stream, write_images


def at(folder, site):
    other = Site.__new__(Site)
    vars(other).update(vars(site), folder=folder, config=folder / "calmonitor.yaml", inbox=folder / "inbox")
    return other


@pytest.mark.slow
@pytest.mark.parametrize("is_copy", [exhaustive_case(False), True])
def test_staging_does_not_take_over_production(image_site, tmp_path, is_copy):
    production = image_site
    production.top["mlflow"] = f"sqlite:///{production.folder}/.calmonitor/mlflow.db"
    production.configure().run(publish=True)
    served = calmonitor.load_recalibration(config=production.config).gamma
    if is_copy:
        staging = at(shutil.copytree(production.folder, tmp_path / "staging"), production)
    else:
        staging = ImageSite(tmp_path / "staging", None)
        staging.top = production.top
    write_images(staging.configure().folder / "reference", 400, seed=2, gamma=0.1)
    own = staging.do("calibrate").fit.gamma
    (warning,) = staging.run(publish=True).warnings
    assert (production.run().epoch, production.run().warnings, staging.run_id() == production.run_id()) == (
        1,
        [],
        False,
    )

    (tmp_path / "serving").mkdir()
    serving = shutil.copy(production.config, tmp_path / "serving")
    found = [calmonitor.load_recalibration(config=each).gamma for each in (production.config, serving, staging.config)]
    assert (found, own < served) == ([served, served, own], True)

    name = warning.partition("registered model to ")[2].partition(".")[0]
    staging.client().set_registered_model_tag("brightness", "calmonitor.m.site", name)
    write_images(staging.inbox / "a", 3, seed=1)
    assert staging.run(publish=True).warnings == []
    assert calmonitor.load_recalibration(config=serving).gamma == own


@pytest.mark.slow
@pytest.mark.parametrize("how", [shutil.move, shutil.copytree])
def test_a_folder_that_is_moved_or_copied_writes_to_its_new_place(site, tmp_path, how):
    rows = drifting(100, 200, seed=1, delta=20)
    site.run(rows[:100], publish=True)
    before = sorted(site.folder.rglob("*.html"))
    how(site.folder, tmp_path / "new")
    moved = at(tmp_path / "new", site)
    moved.run(rows[100:], publish=True)
    assert sorted(site.folder.rglob("*.html")) == (before if how is shutil.copytree else [])
    assert b"review 1" in moved.artifact("reviews/review-1.html")


@pytest.mark.slow
def test_an_mlflow_store_that_needs_an_upgrade_is_a_failure_and_monitoring_goes_on(site):
    with closing(sqlite3.connect(site.folder / ".calmonitor" / "mlflow.db")) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")
    for start in (0, 10):
        with pytest.raises(InputError, match="mlflow db upgrade"):
            site.run(stream(10, seed=1, start=start), publish=True)
    status = calmonitor.Monitor(config=site.config).status()
    assert (status.state, status.charted) == ("failing", 20)


def test_databricks_gets_the_names_and_calls_that_it_takes(tmp_path):
    """No workspace is at hand, so this holds only what is asked of the client."""
    tracking = Tracking("databricks", tmp_path)
    client = vars(tracking)["_client"] = Mock()
    client.get_experiment_by_name.return_value, client.search_runs.return_value = None, []
    runs.find_or_create(tracking, "m", uid="u", name="epoch 1")
    assert client.create_experiment.call_args.args[0] == "/Shared/calmonitor-m"

    page = type("Page", (list,), {"token": None})(Mock(version=number, creation_timestamp=0) for number in (9, 10, 2))
    client.search_model_versions.return_value, client.get_model_version.return_value = page, Mock(tags={})
    assert registry.newest_version(tracking, "a.b.c").version == "10"
    assert "order_by" not in client.search_model_versions.call_args.kwargs
    registry.set_tags(tracking, "a.b.c", "1", {"calmonitor.m.stored_at": json.dumps({})}, {})
    key = client.set_model_version_tag.call_args.args[2]
    assert (key.isidentifier(), registry.read_tag({key: "x"}, "calmonitor.m.stored_at")) == (True, "x")
