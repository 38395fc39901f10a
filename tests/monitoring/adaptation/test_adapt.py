"""`adapt: true`."""

from datetime import UTC, datetime

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import calmonitor
from benchmarks import lifetimes
from calmonitor.errors import InputError
from tests.sites import DAY, stream

LOG_4 = np.log(4)


@pytest.fixture
def adapting(site):
    site.put("reference.csv", stream(2000, seed=0, start=10**6), site.folder)
    return site.configure(reference="reference.csv", adapt=True)


def shift(site, **options):
    return float(calmonitor.load_recalibration(config=site.config, **options).apply(0.0, log_odds=True))


def passes(site, count, first=0, **drift):
    return [site.run(stream(500, seed=1, start=500 * number, **drift)) for number in range(first, first + count)][-1]


def test_the_fit_follows_a_change_with_no_review_or_epoch_and_each_past_fit_can_be_had(adapting, state_url):
    adapting.top["state"] = state_url
    passes(adapting.configure(), 2)
    before, then = shift(adapting), datetime.fromtimestamp(adapting.now(), UTC)
    status = passes(adapting, 5, first=2, delta=4)
    assert (status.state, status.epoch, adapting.reviews(), status.cost) == ("in_control", 1, [], None)
    # A fit to the latest thousand rows has a standard error of 0.1.
    assert abs(before) < 0.2 and shift(adapting) == pytest.approx(LOG_4, abs=0.3)
    assert status.adaptation["shifts"] == pytest.approx([LOG_4], abs=0.3) and status.adaptation["gain"] > 0.05
    assert "has moved the fit away from the reference: odds × " in status.adaptation["summary"]
    assert "absorbed" in status.adaptation["summary"]
    assert shift(adapting, at=then) == shift(adapting, at=then.replace(tzinfo=None).isoformat()) == before
    assert adapting.history()["adjustments"]["scale"].iloc[-1] == status.adaptation["scale"]
    for at, message in ("2001-01-01", "no fit was in force"), ("last week", "Give a datetime"):
        with pytest.raises(InputError, match=message):
            shift(adapting, at=at)


def test_switching_it_on_and_off_starts_no_epoch_and_new_charts_keep_what_is_served(adapting):
    passes(adapting.configure(adapt=False), 1)
    fixed = shift(adapting)
    assert passes(adapting.configure(adapt=True), 3, first=1, delta=4).epoch == 1
    moved = shift(adapting)
    assert adapting.configure(false_alarm_every=50_000).run().epoch == 2 and shift(adapting) == moved > 1
    status = adapting.configure(adapt=False).run()
    assert (status.epoch, status.adaptation, shift(adapting)) == (2, None, fixed)
    assert passes(adapting, 1, first=4, delta=4).state == "signal"


def test_what_no_recalibration_can_fix_opens_a_review_and_is_not_learned(adapting):
    passes(adapting, 2)
    before, status = shift(adapting), passes(adapting, 2, first=2, gamma=0, delta=2)
    [review] = adapting.reviews()
    assert (review.recommendation, review.firm, shift(adapting)) == ("retrain", True, pytest.approx(before, abs=0.05))
    assert status.adaptation["paused"] and "review 1 calls for retraining" in status.adaptation["summary"]
    assert set(adapting.history()["signals"]["review"]) == {1}
    adapting.resolve("dismiss")
    assert not passes(adapting, 1, first=4).adaptation["paused"] and abs(shift(adapting) - before) < 0.2


def test_labels_that_come_only_for_one_outcome_are_not_learned(adapting):
    passes(adapting, 1)
    before, rows = shift(adapting), stream(2000, seed=2, start=500)
    status = adapting.run(rows.drop(columns="label"), rows[rows["label"] == 1][["id", "label"]])
    assert status.adaptation["paused"] and shift(adapting) == before


def test_a_label_feed_that_dies_on_a_rare_event_opens_a_review_and_is_unlearned(site):
    def rare(count, start, *, is_dead=False):
        rows = stream(count, seed=5, start=start).assign(prob=lambda rows: rows["prob"] * 0.06)
        return rows.assign(label=(np.random.default_rng(start).random(count) < rows["prob"] * (not is_dead)) * 1)

    site.put("reference.csv", rare(6000, 10**6), site.folder)
    site.configure(reference="reference.csv", adapt=True, table={"label": "label"}).run(rare(3000, 0))
    before = shift(site)
    for start in range(3000, 8000, 500):
        status = site.run(rare(500, start, is_dead=True))
    assert "data may be at fault" in status.verdict and status.adaptation["paused"]
    assert shift(site) == pytest.approx(before, abs=0.3)


def test_many_classes_with_no_reference_under_a_budget(site):
    site.configure(classes=list("abcd"), adapt=True, labelling={"share": 0.25})
    random = np.random.default_rng(3)
    for number in range(5):
        logits = random.normal(0, 1.5, (2400, 4))
        rows = pd.DataFrame(softmax(logits, axis=1), columns=list("abcd")).assign(
            id=[f"{number}-{i}" for i in range(2400)]
        )
        labels = np.array(list("abcd"))[
            (logits + np.array([0, 1.5, 0, 0]) + random.gumbel(size=logits.shape)).argmax(axis=1)
        ]
        site.run(rows)
        status = site.run(None, site.to_label()[["id"]].merge(rows[["id"]].assign(label=labels)))
    served = calmonitor.load_recalibration(config=site.config).apply([[0.25] * 4])[0]
    assert served == pytest.approx(softmax([0, 1.5, 0, 0]), abs=0.08)
    assert not site.reviews() and "for b, which moved most" in status.adaptation["summary"]


@pytest.mark.slow
def test_it_is_registered_at_most_once_a_day_and_only_when_it_has_moved(adapting):
    def versions_after(days, rows=None):
        adapting.ahead += days * DAY
        adapting.run(rows, publish=True)
        return len(adapting.client().search_model_versions("name='served'"))

    def champion():
        with adapting.open() as monitor, monitor.tracking.as_default():
            return mlflow.pyfunc.load_model("models:/served@champion").predict(np.array([0.5]))[0]

    adapting.configure(publish_as="served")
    assert versions_after(0) == versions_after(0.5, stream(1500, seed=4, delta=4)) == 1
    fixed = champion()
    assert versions_after(0.6) == versions_after(2) == 2
    assert champion() == pytest.approx(calmonitor.load_recalibration(config=adapting.config).apply(0.5)) != fixed
    adapting.configure(adapt=False)
    assert (versions_after(0), champion()) == (2, fixed)


def test_serving_code_gets_a_models_adapted_fit_from_mlflow_alone(image_site):
    image_site.configure(adapt=True).batch("1", 400, seed=1, gamma=2)
    scale = image_site.run(publish=True).adaptation["scale"]
    fits = [calmonitor.load_recalibration(config=image_site.config, at=datetime.now(UTC))]
    for file in image_site.folder.glob(".calmonitor/state.db*"):
        file.unlink()
    fits.append(calmonitor.load_recalibration(config=image_site.config))
    assert scale > 1.1 and fits[0].apply(0.8) == fits[1].apply(0.8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["bike", "late_flights"])
def test_it_keeps_up_with_platt_scaling_on_real_streams(real_data, name):
    stream = lifetimes.read_stream(name)
    passes = stream.passes(40)
    life = lifetimes.live_through(stream, passes, lifetimes.SETTINGS | {"adapt": True})
    assert stream.log_loss(life.served) <= 1.01 * min(
        lifetimes.trailing_platt(stream, passes), lifetimes.online_platt(stream, passes)
    )
    assert life.reviews <= 2
