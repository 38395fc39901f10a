"""The step that a review shows first can be pasted anywhere, and runs."""

import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import calmonitor
from benchmarks.streams import draw_outcomes
from calmonitor.monitoring.period_report import period_report
from calmonitor.reports.periods import ALWAYS
from tests.sites import drifting, stream
from tests.stats.forecasts import class_scores


def first_step(site):
    """Its arguments, and what the page says of it."""
    header = site.artifact("reviews/review-1.html").decode().partition("</header>")[0]
    command, purpose = re.search(r"<code>calmonitor (.*?)</code> <span.*?>(.*?)<", header).groups()
    return shlex.split(html.unescape(command)), purpose


def test_with_too_few_labels_it_says_what_to_wait_for_and_then_gives_the_step(site, command, tmp_path):
    site.run(drifting(500, 120, seed=1, delta=12), publish=True)
    arguments, purpose = first_step(site)
    lacking = int(re.search(r"about (\d+) more labels. Wait for them", purpose)[1])
    code, printed, _ = command(tmp_path, *arguments)
    assert code == 0
    assert f"calmonitor review resolve 1 dismiss -c {site.config}" in printed
    site.run(stream(lacking + 30, seed=1, start=620, delta=12), publish=True)
    assert command(tmp_path, *first_step(site)[0])[0] == 0
    assert not site.reviews()[0].open


def test_under_a_budget_to_label_requests_what_the_advice_lacks_and_the_days_are_weighted_again(
    site, command, tmp_path
):
    frame, monitor = drifting(10_000, 5000, seed=1, delta=12), calmonitor.Monitor("m", site.config)
    site.configure(labelling={"share": 0.02})
    truth = frame.set_index("id")["label"]

    def answer(asked):
        return site.run(None, asked.assign(label=asked["id"].map(truth)), publish=True)

    site.run(frame.drop(columns="label"))
    assert answer(monitor.to_label()).open_requests == 0
    arguments, purpose = first_step(site)
    assert "This requests them" in purpose
    assert command(tmp_path, *arguments)[0] == 0
    asked = monitor.to_label()
    assert set(asked["reason"]) == {"review"}
    assert len(monitor.to_label()) == len(asked) < 400
    answer(asked)
    charted = site.history()["predictions"].query("step > 0")
    right = np.average((charted["recalibrated"] > 0.5) == charted["outcome"], weights=1 / charted["pick_chance"])
    with site.open() as context:
        assert period_report(context, ALWAYS).performance.total.whole.figure("accuracy").value == pytest.approx(right)
    assert command(tmp_path, *first_step(site)[0])[0] == 0
    assert not site.reviews()[0].open


def test_to_label_never_goes_beyond_per_day(site):
    frame, monitor = drifting(0, 5000, seed=1, delta=30), calmonitor.Monitor("m", site.config)
    site.configure(labelling={"per_day": 100}).run(frame.drop(columns="label"))
    site.ahead = 86_400
    site.run()
    asked = monitor.to_label()
    assert site.run(None, asked.assign(label=asked["id"].map(frame.set_index("id")["label"]))).open_review
    assert set(monitor.to_label()["reason"]) <= {"random", "uncertain"}


@pytest.mark.parametrize("is_new_mix", [True, False])
def test_a_new_mix_of_classes_is_called_that_and_a_model_that_favours_a_class_is_not(is_new_mix):
    rng, classes = np.random.default_rng(0), ["bird", "cat", "dog", "frog"]
    scores = class_scores(rng, 9000, 4)
    outcomes = draw_outcomes(rng, scores)
    is_later = np.arange(9000) >= 2000
    kept = ~is_later | (outcomes == 0) | (rng.random(9000) < (0.2 if is_new_mix else 1))
    scores[is_later, 0] += 0 if is_new_mix else 1.5
    chances = np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
    table = pd.DataFrame(chances, columns=classes).assign(label=np.array(classes)[outcomes])[kept]
    verdict = calmonitor.check(table, classes=classes).verdict
    assert verdict.startswith("The mix of classes has changed") == is_new_mix
    assert re.search(r": bird occurred [\d,]+ times, [\d,]+ expected", verdict)
