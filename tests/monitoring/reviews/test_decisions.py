"""From a signal to a decision."""

import getpass
import threading

import numpy as np
import pandas as pd
import pytest

import calmonitor
from calmonitor.errors import CalmonitorError, InputError
from tests.sites import START, drifting, stream


@pytest.fixture
def signalled(stored_site):
    stored_site.put("a.csv", drifting(1500, 600, seed=1, delta=4))
    assert stored_site.run().open_review == 1
    return stored_site


def test_a_signal_latches_and_the_chart_goes_on(signalled):
    signalled.put("b.csv", stream(500, seed=1, start=2100, delta=4))
    status = signalled.run()
    (review,) = signalled.reviews()
    assert (status.state, status.charted, review.chart, review.recommendation) == (
        "signal",
        2600,
        "shift_up",
        "recalibrate",
    )
    assert abs(review.change_step - 1501) < 60
    assert pd.Timestamp(review.change_time) == START + pd.Timedelta(minutes=review.change_step - 1)
    assert status.verdict == review.verdict
    assert list(signalled.history()["signals"]["chart"]).count("shift_up") == 1


def test_dismiss_restarts_the_charts_and_a_new_signal_opens_a_new_review(signalled):
    review = signalled.resolve("dismiss", reason="A known sale.")
    (decision,) = review.decisions
    assert (review.open, decision["by"], decision["reason"]) == (False, getpass.getuser(), "A known sale.")
    signalled.put("b.csv", stream(300, seed=2, start=2100))
    status = signalled.run()
    assert (status.state, status.epoch) == ("in_control", 1)
    assert signalled.history()["charts"].query("chart == 'shift_up' and step == 2101")["statistic"].item() < np.log(2)
    signalled.put("c.csv", stream(300, seed=2, start=2400, delta=4))
    assert signalled.run().open_review == 2


def test_recalibrate_fits_since_the_change_and_does_not_chart_those_rows_again(signalled):
    change = signalled.reviews()[0].change_step
    signalled.resolve("recalibrate")
    since = drifting(1500, 600, seed=1, delta=4)[change - 1 :]
    expected = calmonitor.fit_llo(since["prob"], since["label"])
    assert calmonitor.load_recalibration(config=signalled.config).delta == pytest.approx(expected.delta)
    signalled.put("b.csv", stream(1000, seed=1, start=2100, delta=4))
    status = signalled.run()
    assert (status.state, status.epoch) == ("in_control", 2)
    assert list(signalled.history()["epochs"]["charted"]) == [2100, 1000]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (drifting(1000, 120, seed=3, delta=10), r"rows and 200 are needed, so \d+ more"),
        (stream(300, seed=3).assign(label=1), "0 non-events and 10 are needed"),
    ],
)
def test_recalibrate_refuses_too_little_with_the_number_needed(site, rows, message):
    site.put("a.csv", rows)
    site.run()
    with pytest.raises(InputError, match=message):
        site.resolve("recalibrate")
    assert (site.reviews()[0].open, site.reviews()[0].decisions) == (True, [])


def test_of_two_people_deciding_at_once_one_wins_and_the_other_is_told(signalled):
    outcomes, together = {}, threading.Barrier(2)

    def decide(name, decision):
        together.wait()
        try:
            outcomes[name] = signalled.resolve(decision, by=name)
        except InputError as error:
            outcomes[name] = str(error)

    threads = [threading.Thread(target=decide, args=pair) for pair in (("first", "dismiss"), ("second", "recalibrate"))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    (decision,) = signalled.reviews()[0].decisions
    (loser,) = outcomes.keys() - {decision["by"]}
    assert f"already decided: {decision['decision']}, by {decision['by']}" in outcomes[loser]


def test_a_new_epoch_supersedes_an_open_review(signalled):
    status = signalled.configure(false_alarm_every=10**6).run()
    assert (status.open_review, signalled.reviews()[0].decisions[0]["decision"]) == (None, "superseded")


def test_a_monitor_with_no_model_retrains_through_the_users_trainer(site):
    site.put("a.csv", drifting(500, 300, seed=1, delta=4).assign(shop="=1+1"))
    site.run()
    with pytest.raises(InputError, match=r"retrain\.trainer"):
        site.resolve("retrain")
    (site.folder / "table_trainer.py").write_text(
        "import pathlib, shutil\n"
        "def train(manifest, champion):\n"
        "    shutil.copy(manifest, pathlib.Path(__file__).with_name('seen.parquet'))\n"
    )
    review = site.configure(retrain={"trainer": "table_trainer:train"}).resolve("retrain")
    seen = pd.read_parquet(site.folder / "seen.parquet")
    assert (len(seen), set(seen["shop"]), review.open, review.retraining["state"]) == (800, {"=1+1"}, True, "finished")
    assert site.do("promote", "me", None).epoch == 2
    assert [each["decision"] for each in site.reviews()[0].decisions] == ["retrain", "promote"]


def champion(site):
    return int(site.client().get_model_version_by_alias("brightness", "champion").version)


@pytest.fixture
def changed_world(image_site):
    """Mid-grey images are now the bright class's."""
    image_site.batch("a", 100, seed=1)
    image_site.batch("b", 300, seed=2, mid_grey=True)
    assert image_site.run().open_review == 1
    return image_site


TRAINERS = """
import mlflow, pathlib, shutil
from calmonitor.config.project import Project
from calmonitor.monitoring.context import tracking_of
from tests.sites import GREY_EXAMPLE, brightness_model, mid_grey_model, register

def learn(manifest, champion):
    shutil.copy(manifest, pathlib.Path(__file__).with_name("seen.parquet"))
    # As most training code does.
    mlflow.set_experiment("my training")
    return mid_grey_model()

def no_better(manifest, champion):
    tracking = tracking_of(Project.load(pathlib.Path(__file__).parent))
    return f"models:/brightness/{register(tracking, brightness_model(0), GREY_EXAMPLE, 'brightness', alias=None)}"

def crash(manifest, champion):
    raise RuntimeError("out of memory at https://me:hunter2@store")

def nothing(manifest, champion):
    pass
"""


def with_trainer(site, function, **options):
    module = f"trainers_{site.folder.parent.name}"
    (site.folder / f"{module}.py").write_text(TRAINERS)
    return site.configure(retrain={"trainer": f"{module}:{function}", **options})


def test_retraining_holds_rows_out_and_promotion_moves_the_alias(changed_world):
    site = with_trainer(changed_world, "learn")
    with pytest.raises(InputError, match=r"400 are needed"):
        site.resolve("retrain")
    with pytest.raises(InputError, match="no challenger"):
        site.do("promote", None, None)
    site.batch("c", 300, seed=3, mid_grey=True)
    site.run()
    review = site.resolve("retrain", publish=True)
    comparison = review.retraining["comparison"]
    assert (review.open, review.retraining["challenger_version"], comparison["better"], champion(site)) == (
        True,
        3,
        True,
        1,
    )
    assert b"is better on 100 held-out rows" in site.artifact("reviews/review-1.html")

    manifest = pd.read_parquet(site.folder / "seen.parquet")
    calibrated_on = calmonitor.load_recalibration(config=site.config, model_version=3).rows
    assert len(manifest) + calibrated_on + comparison["rows"] == 700
    assert all(path.startswith(str(site.inbox)) for path in manifest["path"])

    status = site.do("promote", None, None)
    assert (status.epoch, status.model_version, status.open_review, champion(site)) == (2, 3, None, 3)
    site.batch("d", 400, seed=4, mid_grey=True)
    status = site.run()
    assert (status.state, status.epoch) == ("in_control", 2)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "promoted"), [("learn", True), ("no_better", False)])
def test_automatic_retraining_waits_for_rows_and_promotes_only_a_better_challenger(changed_world, function, promoted):
    site = with_trainer(changed_world.configure(on_signal="retrain"), function, auto_promote=True)
    site.run()
    assert site.reviews()[0].retraining is None
    site.batch("c", 300, seed=3, mid_grey=True)
    site.run()
    status = site.run()
    assert (champion(site), status.open_review) == ((3, None) if promoted else (1, 1))
    assert [each["decision"] for each in site.reviews()[0].decisions] == ["retrain", "promote"][: 1 + promoted]


@pytest.mark.slow
@pytest.mark.parametrize(("function", "message"), [("crash", "out of memory"), ("nothing", "returned NoneType")])
def test_a_failed_retraining_leaves_the_review_open_and_the_champion_as_it_was(changed_world, function, message):
    site = with_trainer(changed_world, function)
    site.batch("c", 300, seed=3, mid_grey=True)
    site.run()
    with pytest.raises(CalmonitorError, match=message):
        site.resolve("retrain")
    (review,) = site.reviews()
    assert (review.open, review.retraining["state"]) == (True, "failed")
    assert "hunter2" not in review.retraining["error"]
    assert site.client().get_registered_model("brightness").aliases.keys() == {"champion"}
    assert (champion(site), site.resolve("dismiss").open) == (1, False)


@pytest.mark.parametrize(("delta", "warns"), [(2, False), (20, True)])
def test_recalibrate_warns_of_a_fit_that_harms_the_earlier_inputs(site, delta, warns):
    site.run(drifting(3000, 3000, seed=1, delta=delta))
    site.resolve("recalibrate")
    assert any("It will harm such inputs" in line for line in site.heard.lines) == warns
