import zlib

import numpy as np
import pytest

from benchmarks.streams import draw_outcomes
from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign
from calmonitor.stats.charts.ensemble import ChartSet
from tests.stats.forecasts import share_margin

SHARPNESS = {"sharp": 12, "usual": 5, "foggy": 1}


def design(max_segments=5, **others):
    return ChartDesign(charts=(STANDARD_CHARTS["scale_up"],), accuracy_drop=0.05, max_segments=max_segments, **others)


def cameras(seed, rows):
    """Calibrated, and right about 95%, 89% and 67% of the time."""
    rng = np.random.default_rng(seed)
    names = rng.choice(list(SHARPNESS), rows, p=[0.6, 0.3, 0.1]).tolist()
    scores = rng.normal(0, [SHARPNESS[name] for name in names])
    return scores, draw_outcomes(rng, scores), names


def traces(charts, scores, outcomes, names):
    return {trace.name: trace for trace in charts.update(scores, outcomes, segments=names)}


def test_a_segment_s_chart_is_a_bernoulli_cusum_against_its_own_accuracy():
    scores, outcomes, names = cameras(0, 2000)
    charts = ChartSet(design(limits="plain"), None, segment_accuracy={"foggy": Accuracy(0.7, 0.7, 999, 999)})
    error, total, expected = (0.3 * 999 + 0.5) / 1000, 0, []
    for wrong in ((scores > 0) != outcomes)[np.array(names) == "foggy"]:
        ratio = (error + 0.05) / error if wrong else (0.95 - error) / (1 - error)
        expected.append(total := max(0, total + np.log(ratio)))
    np.testing.assert_allclose(traces(charts, scores, outcomes, names)["accuracy/foggy"].statistic, expected, atol=1e-9)


@pytest.mark.exhaustive
def test_cameras_that_always_differ_keep_the_promise():
    streams, alarms = 60, 0
    for seed in range(streams):
        found = traces(ChartSet(design(false_alarm_every=5000), None), *cameras(seed, 3000))
        alarms += any(trace.signal.any() for name, trace in found.items() if name.startswith("accuracy/"))
    promised = 1 - np.exp(-3000 / 5000 / 4)
    assert alarms / streams < promised + 2 * np.sqrt(promised * (1 - promised) / streams)


def test_they_are_stored_and_learn_alike_however_the_rows_are_cut():
    scores, outcomes, names = cameras(0, 3000)
    whole, cut = ChartSet(design(), None), ChartSet(design(), None)
    whole.update(scores, outcomes, segments=names)
    for start, stop in (0, 1), (1, 170), (170, 171), (171, 1400), (1400, 3000):
        cut = ChartSet.from_bytes(cut.to_bytes())
        cut.update(scores[start:stop], outcomes[start:stop], segments=names[start:stop])
    assert cut.to_bytes() == whole.to_bytes()
    assert all(rate.learned.rows for rate in cut.evidence_of("accuracy").stored().segments.values())


def test_the_overflow_and_rows_with_no_segment_get_no_accuracy_chart():
    scores, outcomes, _ = cameras(0, 400)
    found = traces(ChartSet(design(max_segments=1), None), scores, outcomes, ["a", "b", "c", None] * 100)
    assert set(found) == {"scale_up", "scale_up/a", "scale_up/(other)", "accuracy", "accuracy/a"}


def test_charts_that_began_without_them_go_on_with_the_whole_stream_s_full_share():
    scores, outcomes, names = cameras(0, 1500)
    stored = ChartSet(design(), None, segment_accuracy=None).to_bytes()
    assert zlib.decompress(stored).count(b'"segments"') == 1 and b'"counted"' not in zlib.decompress(stored)
    found = traces(ChartSet.from_bytes(stored), scores, outcomes, names)
    unsegmented = traces(ChartSet(design(max_segments=0), None), scores, outcomes, None)
    assert [name for name in found if name.startswith("accuracy")] == ["accuracy"]
    np.testing.assert_array_equal(found["accuracy"].limit, unsegmented["accuracy"].limit)


@pytest.mark.exhaustive
def test_twenty_segments_with_no_reference_keep_their_share_of_the_false_alarms():
    random, streams, names, alarms = np.random.default_rng(9), 40, [str(row % 20) for row in range(8000)], 0
    for _ in range(streams):
        scores = random.normal(0, 5.5, len(names))
        found = traces(ChartSet(design(20), None), scores, draw_outcomes(random, scores), names)
        alarms += any(trace.signal.any() for name, trace in found.items() if name.startswith("accuracy/"))
    # Half of one chart's part of the budget, of two.
    promised = len(names) / design().false_alarm_every / 4
    assert alarms / streams <= promised + share_margin(promised, streams)
