import numpy as np
import pytest

from benchmarks.streams import draw_outcomes
from calmonitor.stats.label_delay import delay_depends_on_outcome
from tests.stats.forecasts import class_scores

DAY = 86_400
ROWS = 12_000
MADE = np.linspace(0, 60, ROWS)
MODELS = {"sharp": (0, 4), "weak": (0, 0.5), "constant": (-1, 0), "rare": (-4, 1)}


def warning_on(day, scores, outcomes, delays):
    """As a pass on that day would ask: of the 2,000 latest labels, and every prediction without one."""
    labelled = np.flatnonzero(MADE + delays <= day)
    recent = labelled[np.argsort((MADE + delays)[labelled], kind="stable")[-2000:]]
    waiting = (day >= MADE) & (MADE + delays > day)
    ages = (day - MADE[waiting]) * DAY
    return delay_depends_on_outcome(delays[recent] * DAY, outcomes[recent], scores[recent], scores[waiting], ages)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("day", [8, 29, 30.1, 31, 60])
def test_events_in_one_day_and_others_in_thirty(model, day):
    rng = np.random.default_rng(0)
    scores = rng.normal(*MODELS[model], ROWS)
    outcomes = draw_outcomes(rng, scores)
    warning = warning_on(day, scores, outcomes, np.where(outcomes == 1, 1.0, 30.0))
    assert "label_wait" in warning
    assert ("sooner for events" if day < 30 else "1 day for events but 30 days for non-events") in warning


@pytest.mark.parametrize("day", [5, 20, 40, 60])
def test_delays_that_vary_around_one_day_and_thirty(day):
    rng = np.random.default_rng(1)
    scores = rng.normal(-1, 2, ROWS)
    outcomes = draw_outcomes(rng, scores)
    assert warning_on(day, scores, outcomes, rng.exponential(np.where(outcomes == 1, 1, 30)))


@pytest.mark.parametrize("day", [10, 60])
def test_one_class_of_several_that_is_labelled_sooner(day):
    rng = np.random.default_rng(2)
    scores = class_scores(rng, ROWS, 5)
    outcomes = draw_outcomes(rng, scores)
    assert "class number 3" in warning_on(day, scores, outcomes, np.where(outcomes == 2, 1.0, 30.0))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("drift", [0, -1.5, 1.5])
def test_quiet_when_delay_has_nothing_to_do_with_the_outcome(model, drift):
    rng = np.random.default_rng(3)
    scores = rng.normal(*MODELS[model], ROWS)
    outcomes = draw_outcomes(rng, scores + drift * (MADE > 24.5))
    habits = {
        "at once": np.zeros(ROWS),
        "a week later": np.full(ROWS, 7.0),
        "at random": rng.exponential(10, ROWS),
        "only a fifth": np.where(rng.random(ROWS) < 0.2, 1, np.inf),
        "weekly": 7 - MADE % 7,
    }
    warned = [(name, day) for name in habits for day in range(61) if warning_on(day, scores, outcomes, habits[name])]
    assert warned == []


def test_quiet_when_the_event_and_its_scores_grow_commoner_and_only_a_random_part_is_labelled():
    rng = np.random.default_rng(4)
    outcomes = (rng.random(ROWS) < np.where(MADE > 24.5, 0.6, 0.1)).astype(int)
    scores = np.log(1 / 9) + 2 * rng.normal(2 * outcomes) - 2
    delays = np.where(rng.random(ROWS) < 0.3, rng.exponential(1, ROWS), np.inf)
    assert [day for day in range(61) if warning_on(day, scores, outcomes, delays)] == []
