from collections import defaultdict

import numpy as np
import pytest
from scipy.special import expit, log_expit, log_softmax

from benchmarks.attained_rate import class_scores
from benchmarks.false_alarm_oracles import llo_steps, simulate_rate
from benchmarks.segments import camera_delays, surgeon_traces, world_cup_traces
from benchmarks.streams import calibrated_rows, draw_outcomes, draw_reference, true_log_odds
from calmonitor.errors import InputError
from calmonitor.stats.charts.cusum import CalibrationCusum
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign, ChartSpec
from calmonitor.stats.charts.ensemble import ChartSet
from calmonitor.stats.recalibration.families import fit_recalibration

POOL = true_log_odds("uniform")
PETS = ("cat", "dog", "eel", "hen")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def by_name(traces):
    return {trace.name: trace for trace in traces}


def first_to_signal(traces):
    return min((trace.rows[trace.signal][0], trace.name) for trace in traces if trace.signal.any())


@pytest.mark.parametrize("classes", [0, 4, 30])
@pytest.mark.parametrize("grouped", [False, True])
def test_results_and_state_do_not_depend_on_how_input_was_cut(rng, classes, grouped):
    pool = class_scores(rng, classes, 2000) if classes else POOL
    fit = draw_reference(rng, pool, 400)
    sizes = rng.integers(1, 9 if grouped else 2, 250 if grouped else 1200)
    edges = np.concatenate([[0], np.cumsum(sizes)])
    scores, outcomes = calibrated_rows(rng, pool, edges[-1])
    outcomes[900:] = rng.permutation(outcomes[900:])  # So that learning stops part of the way through.
    segments = rng.choice(["a", "b", "c", "d", None], edges[-1]).tolist()
    design = ChartDesign(classes=tuple(map(str, range(classes))) or None, max_segments=2)
    whole, pieces, found = ChartSet(design, fit), ChartSet(design, fit), defaultdict(list)
    traces = whole.update(scores, outcomes, sizes=sizes, segments=segments)
    for points in np.split(np.arange(len(sizes)), [1, 2, *np.sort(rng.choice(len(sizes) - 3, 6, replace=False)) + 3]):
        part = slice(edges[points[0]], edges[points[-1] + 1])
        for trace in pieces.update(scores[part], outcomes[part], sizes=sizes[points], segments=segments[part]):
            found[trace.name].append((trace.rows + part.start, trace.statistic, trace.limit))
        pieces = ChartSet.from_bytes(pieces.to_bytes())
    assert first_to_signal(traces)[0] >= 900
    for trace in traces:
        assert np.array_equal(np.concatenate(found[trace.name], axis=1), (trace.rows, trace.statistic, trace.limit))
    assert pieces.to_bytes() == whole.to_bytes()


def test_each_chart_is_the_papers_at_its_share_of_the_budget(rng):
    scores, outcomes = calibrated_rows(rng, POOL, 600)
    for trace in ChartSet(ChartDesign(1000), None).update(scores, outcomes, sizes=[5] * 120):
        spec = STANDARD_CHARTS[trace.name]
        alone = CalibrationCusum(delta=spec.delta, gamma=spec.gamma, alpha=1 - (1 - 1 / 4000) ** 5)
        assert trace.limit == pytest.approx(alone.update(scores, outcomes, sizes=[5] * 120, log_odds=True).limit)
        assert trace.rows.tolist() == list(range(4, 600, 5))


@pytest.mark.parametrize(("sharpness", "every", "slack"), [(1, 2000, 1.05), (4, 200, 1.25), (40, 200, np.inf)])
def test_the_attained_rate_is_an_upper_estimate_of_the_simulated_one(rng, sharpness, every, slack):
    scores, outcomes = calibrated_rows(rng, sharpness * POOL, 3000)
    charts = ChartSet(ChartDesign(every, (STANDARD_CHARTS["scale_up"],)), None)
    (trace,) = charts.update(scores, outcomes)
    rate, error = simulate_rate(*llo_steps(scores, 1, 2), np.ones(3000, int), trace.limit, 5000, 0)
    assert rate - 3 * error < charts.attained_rate() < min(slack * rate + 3 * error, 1 / every)


def test_a_time_point_far_larger_than_the_budget_is_charted(rng):
    traces = ChartSet(ChartDesign(100), None).update(*calibrated_rows(rng, POOL, 40_000), sizes=[20_000] * 2)
    assert all(np.isfinite(trace.limit).all() and not trace.signal.any() for trace in traces)


@pytest.mark.parametrize("limits", ["plain", "monte_carlo"])
def test_restart_draws_as_a_new_chart_would(rng, limits):
    design = ChartDesign(200, limits=limits)
    charts, (scores, outcomes) = ChartSet(design, None), calibrated_rows(rng, POOL, 100)
    assert first_to_signal(charts.update(scores, 1 - outcomes))
    charts.restart()
    for again, new in zip(
        charts.update(scores, outcomes), ChartSet(design, None).update(scores, outcomes), strict=True
    ):
        assert np.array_equal((again.statistic, again.limit), (new.statistic, new.limit))


def test_prelec_charts_weigh_by_prelecs_function_and_keep_the_promise(rng):
    scores, outcomes = calibrated_rows(rng, POOL, 4000)
    charts = ChartSet(ChartDesign(1000, (ChartSpec("bent", 1.2, 0.6, "prelec"),)), None)
    p = expit(scores)
    g = np.exp(-((-np.log(p)) ** 0.6) / 1.2)
    weights = np.log([(1 - g) / (1 - p), g / p]).T
    assert charts.weights("bent", scores, outcomes) == pytest.approx(weights[np.arange(4000), outcomes])
    (trace,) = charts.update(scores, outcomes)
    rate, error = simulate_rate(weights, np.stack([1 - p, p], axis=1), np.ones(4000, int), trace.limit, 8000, 0)
    assert 0.90e-3 - 3 * error < rate < 1.05e-3 + 3 * error


@pytest.mark.parametrize("allow", [False, True])
def test_two_classes_give_the_binary_result(rng, allow):
    scores, outcomes = calibrated_rows(rng, POOL, 3000)
    found = []
    for given, classes in ((scores, None), (log_expit(np.outer(scores, [-1, 1])), ("no", "yes"))):
        fit = fit_recalibration(given[:1000], outcomes[:1000]) if allow else None
        found.append(by_name(ChartSet(ChartDesign(classes=classes), fit).update(given[1000:], outcomes[1000:])))
    binary, multiclass = found
    assert list(binary) == list(multiclass)
    for name, trace in binary.items():
        assert multiclass[name].statistic == pytest.approx(trace.statistic, abs=0.02 if allow else 1e-9)
        assert multiclass[name].limit == pytest.approx(trace.limit, abs=0.02 if allow else 1e-9)


@pytest.mark.parametrize(
    ("scale", "shift", "chart", "meaning"),
    [
        (0.4, 0, "scale_down", "the model is overconfident"),
        (3, 0, "scale_up", "the model is underconfident"),
        (1, 1, "shift_up.dog", "dog occurs more often than predicted"),
        (1, -1, "shift_down.dog", "dog occurs less often than predicted"),
    ],
)
def test_the_multiclass_chart_that_climbs_highest_names_the_change(rng, scale, shift, chart, meaning):
    scores, charts = class_scores(rng, 4, 4000), ChartSet(ChartDesign(classes=PETS), None)
    outcomes = draw_outcomes(rng, log_softmax(scale * scores + [0, shift, 0, 0], axis=1))
    highest = max(charts.update(scores, outcomes), key=lambda trace: trace.statistic[-1])
    assert (highest.name, charts.charts[highest.chart].meaning(), highest.signal[-1]) == (chart, meaning, True)
    walk = charts.weights(chart, scores, outcomes).cumsum()
    assert highest.statistic == pytest.approx(walk - np.minimum.accumulate(np.minimum(walk, 0)))


def test_world_cup_forecasts_are_quiet_until_sharpened(real_data):
    assert not any(trace.signal.any() for trace in world_cup_traces())
    assert first_to_signal(world_cup_traces(sharpen=3))[1] == "scale_down"


def test_a_segment_is_charted_on_its_own_rows_however_late_it_appears(rng):
    scores, outcomes = calibrated_rows(rng, POOL, 900)
    segments = ["old"] * 500 + ["new", "old", None, "new"] * 100
    traces = by_name(ChartSet(ChartDesign(5000, max_segments=9), None).update(scores, outcomes, segments=segments))
    for segment in ("old", "new"):
        rows = np.flatnonzero(np.array(segments) == segment)
        for alone in ChartSet(ChartDesign(10_000), None).update(scores[rows], outcomes[rows]):
            trace = traces[f"{alone.name}/{segment}"]
            assert np.array_equal((trace.rows, trace.statistic, trace.limit), (rows, alone.statistic, alone.limit))


def test_segments_share_the_budget(rng):
    charts = ChartSet(ChartDesign(1000, max_segments=10), None)
    charts.update(*calibrated_rows(rng, POOL, 20_000), segments=rng.integers(15, size=20_000).astype(str).tolist())
    assert 0.9e-3 < charts.attained_rate() <= 1e-3


def test_a_segments_time_point_is_its_part_of_the_whole(rng):
    charts = ChartSet(ChartDesign(max_segments=2), None)
    traces = by_name(charts.update(*calibrated_rows(rng, POOL, 7), sizes=[3, 1, 3], segments=list("abaabba")))
    assert [traces[name].rows.tolist() for name in ("shift_up", "shift_up/a", "shift_up/b")] == [
        [2, 3, 6],
        [2, 3, 6],
        [1, 5],
    ]


def test_values_past_the_cap_are_pooled_and_told_of(rng):
    charts = ChartSet(ChartDesign(max_segments=2), None)
    charts.update(*calibrated_rows(rng, POOL, 2), segments=["b", "a"])
    assert charts.notes() == []
    traces = charts.update(*calibrated_rows(rng, POOL, 500), segments=[*map(str, range(499)), "a"])
    assert {trace.segment: len(trace.rows) for trace in traces} == {None: 500, "a": 1, "(other)": 499}
    assert "499 predictions" in charts.notes()[0]


@pytest.mark.slow
def test_segments_halve_the_delay_when_one_camera_goes_wrong():
    whole, segmented = camera_delays("uniform", 3, 1, faulty=1, rows=20_000, streams=11)
    assert segmented < 3000
    assert segmented < whole / 2


def test_the_second_surgeon_stands_out(real_data):
    assert {trace.segment for trace in surgeon_traces(100_000, "allow_for_error") if trace.signal.any()} == {"2"}


@pytest.mark.parametrize(
    ("design", "scores", "outcomes", "segments", "message"),
    [
        ({}, [0.0, np.nan], [0, 1], None, "row 1 is not finite"),
        ({}, [0.0, 1.0], [0, -1], None, "row 1 is -1"),
        ({}, [0.0, 1.0], [0.5, 1], None, "row 0 is 0.5"),
        ({}, [[0.0, 1.0]], [0], None, "shape"),
        ({"classes": PETS}, [[np.log(0.25)] * 4], [4], None, "from 0 to 3"),
        ({"classes": PETS}, [[-1000.0] * 4], [0], None, "log_softmax"),
        ({"classes": PETS}, [[-1.0] * 3], [0], None, r"\(n, 4\)"),
        ({}, [0.0], [0], ["a"], "max_segments"),
        ({"max_segments": 3}, [0.0], [0], ["a", "b"], "a segment as text"),
        ({"max_segments": 3}, [0.0], [0], [float("nan")], "a segment as text"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(design, scores, outcomes, segments, message):
    charts = ChartSet(ChartDesign(**design), None)
    before = charts.to_bytes()
    with pytest.raises(InputError, match=message):
        charts.update(scores, outcomes, segments=segments)
    assert charts.to_bytes() == before


def test_a_reference_of_another_shape_is_refused(rng):
    with pytest.raises(InputError, match="for one event, but the charts are for 4 classes"):
        ChartSet(ChartDesign(classes=PETS), draw_reference(rng, POOL, 200))
