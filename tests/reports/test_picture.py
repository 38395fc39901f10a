import io
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from calmonitor.reports.canvas import Sheet
from calmonitor.reports.data import Change, ChartSeries, ReportData
from calmonitor.reports.picture import draw_charts, peaks, reliability_png
from calmonitor.stats.reliability import Reliability
from tests.reports.samples import series

pytestmark = pytest.mark.filterwarnings("error")


def drawn(charts, title="title", change_step=None, **parts):
    change = change_step and Change(change_step, (change_step, change_step))
    return draw_charts(ReportData(title, "in_control", "", charts=charts, change=change, **parts)).png


@pytest.fixture
def sheet_of(monkeypatch):
    """The sheet that would have been saved."""
    monkeypatch.setattr(Sheet, "png_with_pieces", lambda sheet, _: (sheet, []))
    return drawn


def words(sheet):
    return [label.text for label in sheet.labels]


def test_thinning_keeps_the_ends_and_the_peak_of_every_span():
    values = np.random.default_rng(0).random(100_001)
    kept = peaks(np.arange(100_001), values, 100)
    assert set(kept) == {0, 100_000, *(values[:-1].reshape(100, 1000).argmax(axis=1) + 1000 * np.arange(100))}


def test_a_spike_of_one_step_in_a_million_is_drawn(sheet_of):
    chart = series(steps=1_000_000)
    chart.statistic[654_320] = 9.5
    statistic, limit, _ = sheet_of([chart]).figure.axes[0].lines
    assert len(statistic.get_xdata()) < 1500
    assert [654_321, 9.5] in statistic.get_xydata().tolist()
    assert (statistic.get_color(), statistic.is_dashed(), limit.is_dashed()) == ("#000000", False, True)


def test_the_crossing_stays_readable_when_the_statistic_runs_to_thousands(sheet_of):
    whole, close_up = sheet_of([series(steps=1_000_000, climb_from=900_000)], change_step=900_001).figure.axes
    for panel in (whole, close_up):
        heights = panel.transAxes.inverted().transform(panel.transData.transform([(0, 10), (0, 0)]))[:, 1]
        assert heights[0] - heights[1] > 0.25
        assert panel.get_ylim()[1] > panel.lines[0].get_ydata().max()
        assert panel.lines[-1].get_xydata().tolist() == [[900_101, 10.1]]
    assert np.ptp(close_up.get_xlim()) < 500


def test_of_many_charts_those_that_signalled_or_are_nearest_are_shown_and_it_says_so(sheet_of):
    charts = [series(f"quiet {number}", level=number / 10) for number in range(79)] + [series("loud", climb_from=500)]
    shown = words(sheet_of(charts))
    assert {each for each in shown if each.startswith(("quiet", "loud"))} == {
        "loud",
        *(f"quiet {n}" for n in range(75, 79)),
    }
    assert any(each.startswith("5 of 80 charts") for each in shown)


def test_a_quiet_monitors_panels_keep_their_order(sheet_of):
    shown = words(sheet_of([series("a", level=1), series("b", level=8), series("c", level=3)]))
    assert [each for each in shown if len(each) == 1 and each.isalpha()] == ["a", "b", "c"]


@pytest.mark.parametrize(
    "charts",
    [
        [],
        [ChartSeries("empty", "", np.arange(0), np.empty(0), np.empty(0))],
        [ChartSeries("one step", "", np.array([1]), np.array([12.0]), np.array([0.0]), [1])],
        [series(name) for name in (r"$\frac{$ 5%", "犬 كلب 🐕\n\0\udcff", "x" * 5000)],
        [series(), replace(series(steps=3), limit=np.array([0, np.inf, 1]), signal_steps=[99])],
    ],
)
def test_any_names_and_lengths_give_a_picture(charts):
    image = Image.open(io.BytesIO(drawn(charts, title="$x^$ 犬", change_step=1, restarts=range(2000))))
    assert image.format == "PNG"
    assert np.ptp(np.asarray(image.convert("RGB"))) == 255


def test_names_in_a_script_that_the_font_lacks_stay_distinct(sheet_of):
    assert {"<72AC>", "<732B>"} <= set(words(sheet_of([series("犬"), series("猫")])))


def test_a_long_name_is_cut_to_its_room_and_keeps_both_ends():
    sheet = Sheet(4, 1)
    assert 1.8 < sheet.write(0, 0, f"camera {'W' * 5000} 17", room=2) <= 2
    assert re.fullmatch("camera W+…W+ 17", sheet.labels[0].text)


def test_ticks_stand_at_their_values(sheet_of):
    sheet = sheet_of([series(steps=1000)])
    for text, step in ("0", 0), ("1,000", 1000):
        expected = sheet.figure.axes[0].transData.transform((step, 0))[0]
        assert any(abs(label.place[0] - expected) <= 1 for label in sheet.labels if label.text == text)


def test_threads_draw_the_same_picture():
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: drawn([series()], title="same"), range(3)))) == 1


def test_the_reliability_of_rare_events_is_drawn_close_up(sheet_of):
    table = Reliability.of(np.full(1000, -4.0), (np.arange(1000) < 30).astype(int))
    (panel,) = reliability_png([("All", table)]).figure.axes
    assert panel.get_xlim()[1] < 0.06
    assert panel.collections[-1].get_offsets().tolist() == [[pytest.approx(0.018, abs=1e-4), 0.03]]
