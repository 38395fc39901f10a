import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, log_softmax
from sklearn.linear_model import LogisticRegression

from benchmarks.streams import draw_outcomes
from calmonitor.errors import InputError
from calmonitor.reports.findings import headline, sentences
from calmonitor.stats.diagnosis.chart_rows import facts_of_chart_rows
from calmonitor.stats.diagnosis.decide import decide
from calmonitor.stats.diagnosis.diagnosis import Diagnosis
from calmonitor.stats.diagnosis.facts.comparisons import Baseline
from tests.reports.samples import CHARTS
from tests.stats.forecasts import class_scores, share_margin
from tests.stats.signals import changed_stream, diagnosed, weights_against


def test_the_fit_the_band_and_the_heaviest_rows_are_those_since_the_change():
    scores, outcomes = changed_stream(np.random.default_rng(0), gamma=0.3)
    found = diagnosed(scores, outcomes)
    z, y = scores[found.change_index :], outcomes[found.change_index :]
    other = LogisticRegression(C=1e12, tol=1e-10).fit(z[:, None], y)
    assert (found.fit.delta[0], found.fit.gamma[0]) == pytest.approx((np.exp(other.intercept_[0]), other.coef_[0, 0]))
    band = expit(z) > 0.9 if found.band.predicted > 0.5 else expit(z) < 0.1
    assert (found.band.rows, found.band.came_true) == (band.sum(), y[band].sum())
    assert found.band.predicted == pytest.approx(expit(z[band]).mean())
    assert list(found.heaviest) == list(found.change_index + np.argsort(-weights_against(z / 2, z, y))[:12])
    assert (found.reliability_before.total, found.reliability_since.total) == (found.change_index, len(z))


def test_a_signal_on_the_third_row():
    found = diagnosed(np.array([9.0, 9.0, -9.0]), np.array([0, 0, 1]), extras={"site": ["a", None, "b"]})
    assert (found.change_index, found.firm, found.fit) == (0, False, None)
    assert not any(value.new for value in found.columns[0].values)


@pytest.mark.parametrize(("shift", "decision"), [(0, "recalibrate"), (5, "retrain")])
def test_one_outcome_since_the_change_is_ranked_against_the_past(shift, decision):
    scores, outcomes = changed_stream(np.random.default_rng(1), since=0)
    scores, outcomes = np.append(scores, scores[outcomes == 0][:300] + shift), np.append(outcomes, [0] * 300)
    outcomes[1900:2000] = 0
    found = decide(
        facts_of_chart_rows(scores, outcomes, weights=np.repeat([-1.0, 1.0], [2000, 300]), signal_index=2299)
    )
    assert (found.one_outcome, found.fit, found.firm, found.recommendation) == (True, None, False, decision)


def test_columns_of_ids_dates_and_missing_values_raise_no_flags():
    rng = np.random.default_rng(2)
    scores, outcomes = changed_stream(rng, before=20_000, since=5000, gamma=0.4)
    rows = range(len(scores))
    extras = {
        "id": [str(row) for row in rows],
        "hour": [str(row // 100) for row in rows],
        "year": [str(row // 10_100) for row in rows],
        "customer": [str(each) if each % 5 else None for each in rng.integers(4000, size=len(rows))],
        "empty": [None] * len(rows),
    }
    found = diagnosed(scores, outcomes, extras=extras)
    assert [len(column.values) for column in found.columns] == [0, 8, 2, 8, 1]
    assert not any(value.new or value.stands_out for column in found.columns for value in column.values)
    assert len(json.dumps(found.to_dict())) < 20_000


def test_innocent_columns_are_seldom_blamed_even_if_they_tell_the_outcome():
    rng = np.random.default_rng(3)
    flagged = []
    for _ in range(10):
        scores, outcomes = changed_stream(rng, before=500, since=500, delta=3)
        extras = {str(size): (2 * rng.integers(size, size=1000) + outcomes).astype(str) for size in range(1, 100, 5)}
        columns = diagnosed(scores, outcomes, delta=2, gamma=1, extras=extras).columns
        flagged += [any(value.new or value.stands_out for value in column.values) for column in columns]
    assert np.mean(flagged) <= 0.05 + share_margin(0.05, len(flagged))


def test_the_value_at_fault_is_found_with_its_shares_even_if_it_is_the_missing_one():
    rng = np.random.default_rng(4)
    scores, site = rng.normal(0, 3, 4000), rng.choice(np.array([None, *"abcd"]), 4000)
    missing = np.array([each is None for each in site])
    outcomes = draw_outcomes(rng, np.where(missing & (np.arange(4000) >= 3000), 0, scores))
    found = diagnosed(scores, outcomes, extras={"site": list(site)})
    first, *others = found.columns[0].values
    assert (first.value, first.stands_out, first.new) == (None, True, False)
    assert first.rows == missing[found.change_index :].sum()
    assert first.share_before == pytest.approx(missing[: found.change_index].mean())
    assert not any(value.stands_out for value in others)


def test_two_classes_mistaken_for_each_other_are_named_though_their_counts_are_right():
    rng = np.random.default_rng(5)
    scores = class_scores(rng, 4000, 6)
    outcomes = draw_outcomes(rng, scores)
    outcomes[3000:] = np.array([0, 4, 2, 3, 1, 5])[outcomes[3000:]]
    found = diagnosed(scores, outcomes, classes=list("abcdef"))
    assert {(each.name, each.mistaken_for) for each in found.classes if each.at_fault} == {("b", "e"), ("e", "b")}
    assert "between b and e" in " ".join(comparison.where for comparison in found.discrimination)


def test_one_class_in_a_thousand_is_named():
    rng = np.random.default_rng(6)
    scores = class_scores(rng, 1500, 1000)
    outcomes = draw_outcomes(rng, scores)
    outcomes[1000::5] = 777
    found = diagnosed(scores, outcomes, gamma=0.7)
    assert [each.name for each in found.classes if each.at_fault] == ["class 777"]
    assert found.band.class_name == "class 777"
    assert abs(found.change_index - 1000) < 30


@given(st.data(), st.integers(1, 80), st.sampled_from([1, 2, 4]), st.sampled_from([0, 1, 30, 1000]))
@pytest.mark.filterwarnings("error")
def test_any_rows_give_a_diagnosis_that_can_be_stored_and_put_in_words(data, rows, columns, spread):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    logits = spread * rng.normal(size=(rows, columns))
    scores = logits[:, 0] if columns == 1 else log_softmax(logits, axis=1)
    outcomes = rng.integers(data.draw(st.integers(1, max(2, columns))), size=rows)
    signal = data.draw(st.integers(0, rows - 1))
    baseline = data.draw(
        st.sampled_from([None, Baseline.from_dict(json.loads(json.dumps(Baseline.of(scores, outcomes).to_dict())))])
    )
    extras = {"site": list(rng.choice(np.array([None, "a", ""]), rows))}
    found = diagnosed(scores, outcomes, signal_index=signal, extras=extras, baseline=baseline)
    assert 0 <= found.change_range[0] <= found.change_index <= found.change_range[1] <= signal
    assert Diagnosis.from_dict(json.loads(json.dumps(found.to_dict(), allow_nan=False))) == found
    assert "nan" not in " ".join([headline(CHARTS["scale_down"], found, "then"), *sentences(found)])


def test_bad_arguments_and_newer_formats_are_refused():
    scores, outcomes = changed_stream(np.random.default_rng(7), before=10, since=10)
    with pytest.raises(InputError, match="site has 1 entries for 20"):
        diagnosed(scores, outcomes, extras={"site": ["a"]})
    with pytest.raises(InputError, match="outside the 20"):
        diagnosed(scores, outcomes, signal_index=20)
    with pytest.raises(InputError, match="newer calmonitor"):
        Baseline.from_dict({"format": 2})
    with pytest.raises(InputError, match="newer calmonitor"):
        Diagnosis.from_dict({"format": 5})
