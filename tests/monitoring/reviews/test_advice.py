"""What a user who acts on firm advice ends up serving."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import calmonitor
from benchmarks import advice, lifetimes
from calmonitor.state import epochs
from tests.marks import exhaustive_case
from tests.sites import drifting, stream


@pytest.fixture
def calibrated(site):
    site.put("reference.csv", stream(3000, seed=0, start=10**6), site.folder)
    return site.configure(reference="reference.csv")


def served_odds(site):
    """What the served fit multiplies even odds by."""
    return float(np.exp(calmonitor.load_recalibration(config=site.config).apply(0.0, log_odds=True)))


def run_to_signal(site, rows):
    """Passes of 50 until a review opens. Returns the rows that are left."""
    return next(rows[stop:] for stop in range(50, len(rows), 50) if site.run(rows[stop - 50 : stop]).open_review)


def test_a_refit_is_firm_only_once_it_has_paid_on_later_rows_and_is_then_made_in_full(calibrated, command):
    calibrated.run(stream(1000, seed=1))
    rest = run_to_signal(calibrated, stream(3000, seed=1, start=1000, delta=4))
    [early] = calibrated.reviews()
    assert (early.firm, early.expected_gain) == (False, None)
    assert f"About {early.labels_needed:,} more labels" in early.findings[0]

    status = calibrated.run(rest[:1200])
    review = json.loads(command(calibrated.folder, "review", "show", 1, "--json")[1])
    assert (review["recommendation"], review["firm"], review["labels_needed"]) == ("recalibrate", True, None)
    scores = logit(rest["prob"].to_numpy())
    true = expit(scores + np.log(4))
    losses = [np.mean(np.logaddexp(0, each) - true * each) for each in (scores, scores + np.log(4))]
    # The standard error of that share on 1,200 rows is about 0.025.
    assert review["expected_gain"] == pytest.approx(1 - losses[1] / losses[0], abs=0.075)
    assert review["findings"][1].startswith("A fit kept up to date would have cut log loss by")
    assert status.cost["share"] > 0.1 and status.cost["summary"].endswith("since 1 January 2026.")

    calibrated.resolve("recalibrate")
    assert "of the way" not in calibrated.heard.lines[-1]
    assert np.log(served_odds(calibrated)) == pytest.approx(np.log(4), abs=3 * 0.09)


def test_a_refit_after_a_fault_that_has_passed_stays_near_the_fit_in_use(calibrated):
    calibrated.run(pd.concat([drifting(500, 70, seed=2, delta=30), stream(1500, seed=2, start=570)]))
    [review], before = calibrated.reviews(), served_odds(calibrated)
    assert (review.recommendation, review.firm) == ("dismiss", True) and "doesn't go on" in review.findings[0]
    calibrated.resolve("recalibrate")
    assert "20% of the way from the fit before" in calibrated.heard.lines[-1]
    assert served_odds(calibrated) == pytest.approx(before, rel=0.1)


def test_an_outage_that_has_ended_is_dismissed_however_bad_it_was(calibrated):
    calibrated.run(pd.concat([drifting(1000, 1000, seed=6, gamma=0), stream(1000, seed=6, start=2000)]))
    [review] = calibrated.reviews()
    assert (review.recommendation, review.firm) == ("dismiss", True) and "it has passed" in review.findings[0]


def test_a_refit_that_would_be_refused_is_not_firm(site):
    rows = stream(3000, seed=7).assign(prob=0.03, label=0)
    rows.loc[[300, 1100, 1900, 2700], "label"] = 1
    site.run(rows)
    [review] = site.reviews()
    assert (review.recommendation, review.firm) == ("recalibrate", False) and "4 events and 10" in review.findings[0]


def test_a_refit_on_a_few_rows_keeps_the_allowance_for_dependence(site):
    repeated = stream(900, seed=8).loc[np.repeat(np.arange(900), 8)].drop(columns=["id", "time"])
    site.put("reference.csv", repeated[:4000], site.folder)
    site.configure(reference="reference.csv").run(repeated[4000:])
    site.run(stream(2000, seed=8, start=1000, delta=20).drop(columns=["id", "time"]))
    site.resolve("recalibrate")
    status = site.run(stream(10, seed=8, start=5000, delta=20).drop(columns=["id", "time"]))
    assert status.epoch == 2 and any("not independent" in warning for warning in status.warnings)


def test_adapt_is_suggested_when_a_fault_has_come_and_gone_before(calibrated):
    for start, suggested in (0, False), (2000, True):
        calibrated.run(pd.concat([stream(600, seed=3, start=start, delta=4), stream(1400, seed=3, start=start + 600)]))
        review = calibrated.reviews()[-1]
        assert "It was real, but it has passed" in review.findings[0]
        assert any("`adapt: true`" in text for text in review.findings) == suggested
        calibrated.resolve("dismiss", review.id)


@pytest.mark.parametrize("began_before_the_cost_was_watched", [False, True])
def test_a_large_cost_that_no_chart_sees_opens_a_review_in_new_epochs(site, began_before_the_cost_was_watched):
    site.configure(charts=["shift_down"]).run(stream(500, seed=4))
    if began_before_the_cost_was_watched:
        with site.open() as monitor, monitor.locked(), monitor.commit() as connection:
            epoch = epochs.current(connection, monitor.id)
            epoch.progress.cost = None
            epochs.set_progress(connection, epoch.id, epoch.progress)
    status = site.run(stream(3000, seed=4, start=500, delta=4), publish=not began_before_the_cost_was_watched)
    assert status.cost["share"] > 0.1 and list(status.charts) == ["shift_down"]
    if began_before_the_cost_was_watched:
        assert status.state == "in_control"
        return
    [review] = site.reviews()
    assert (review.chart, review.recommendation, review.firm) == ("log loss", "recalibrate", True)
    assert review.verdict.startswith("The event happens more often than predicted")
    assert all(b"A fit kept up to date" in site.artifact(page) for page in ("report.html", "reviews/review-1.html"))
    site.resolve("dismiss")
    assert site.run(stream(300, seed=4, start=3500, delta=4)).state == "in_control"


def test_a_refit_on_easy_rows_does_not_make_ordinary_ones_a_fall_in_accuracy(calibrated):
    random, easy = np.random.default_rng(5), stream(1500, seed=5)
    scores = 4 * logit(easy["prob"].to_numpy())
    easy = easy.assign(prob=expit(scores).clip(1e-6, 1 - 1e-6), label=(random.random(1500) < expit(scores + 2)) * 1)
    calibrated.configure(accuracy_drop=0.05).run(easy)
    calibrated.resolve("recalibrate")
    calibrated.run(stream(4000, seed=5, start=1500, delta=np.exp(2)))
    review = calibrated.reviews()[-1]
    assert (review.chart, review.recommendation) == ("accuracy", "dismiss")
    assert "not fallen by `accuracy_drop`" in review.findings[0]


@pytest.mark.slow
def test_most_false_alarms_are_dismissed_a_thousand_rows_later(real_data):
    said = [advice.false_alarm(name, np.random.default_rng(seed)) for name in ("cifar", "bank_rf") for seed in range(8)]
    said = [each for each in said if each]
    # At the target of 80%, this many or fewer is two standard errors short.
    assert said.count("firmly dismiss") > 0.8 * len(said) - 2 * np.sqrt(0.16 * len(said))
    assert len(said) > 10 and sum(each in ("firmly recalibrate", "firmly retrain") for each in said) <= 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["bike", *map(exhaustive_case, ["late_flights", "rain_cities", "nfl"])])
def test_following_the_reviews_pays_on_real_streams(real_data, name):
    stream = lifetimes.read_stream(name)
    passes, never = stream.passes(40), lifetimes.never_refit(stream)
    life, gain = (
        lifetimes.live_through(stream, passes, lifetimes.SETTINGS),
        never - lifetimes.trailing_platt(stream, passes),
    )
    assert stream.log_loss(life.served) <= (never - 0.9 * gain if gain > 0.05 * never else 1.003 * never)
    assert gain > 0.05 * never or life.refits <= 2
