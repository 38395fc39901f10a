import json
import subprocess
import sys

import pytest

from calmonitor.errors import InputError
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartDesign, ChartSpec
from calmonitor.stats.charts.ensemble import ChartSet

THREE = ("cat", "dog", "eel")
MANY = tuple(f"c{number}" for number in range(21))


def plan_charts(design):
    return list(ChartSet(design, None).charts.values())


@pytest.mark.parametrize(
    "design",
    [
        ChartDesign(),
        ChartDesign(500, (ChartSpec("mine", 3, 0.7, "prelec"),), "monte_carlo", seed=4, draws=9000),
        ChartDesign(classes=THREE, max_segments=5),
        ChartDesign(classes=MANY, watch_classes=("c3",)),
    ],
)
def test_a_design_survives_json_and_uses_its_whole_budget(design):
    assert ChartDesign.from_dict(json.loads(json.dumps(design.to_dict()))) == design
    assert sum(chart.share for chart in plan_charts(design)) == pytest.approx(1)


def test_a_stored_design_spells_out_its_defaults():
    stored = ChartDesign(classes=THREE).to_dict()
    assert [chart["name"] for chart in stored["charts"]] == list(STANDARD_CHARTS)
    assert stored["watch_classes"] == list(THREE)


@pytest.mark.parametrize(
    ("classes", "watched", "suffixes"),
    [(THREE, (), THREE), (THREE, ("dog",), ("dog",)), (MANY, (), ("top",)), (MANY, ("c3",), ("c3", "top"))],
)
def test_which_classes_get_shift_charts(classes, watched, suffixes):
    names = [chart.name for chart in plan_charts(ChartDesign(classes=classes, watch_classes=watched))]
    assert names == [f"shift_{way}.{suffix}" for way in ("up", "down") for suffix in suffixes] + [
        "scale_down",
        "scale_up",
    ]


def test_a_class_called_top_keeps_its_own_charts():
    charts = plan_charts(ChartDesign(classes=(*MANY, "top"), watch_classes=("top",)))
    assert len({chart.name for chart in charts}) == len(charts) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarm_every": 1e-5}, "predictions per false alarm"),
        ({"false_alarm_every": float("inf")}, "predictions per false alarm"),
        ({"charts": ()}, "no charts"),
        ({"charts": (STANDARD_CHARTS["shift_up"],) * 2}, "'shift_up' twice"),
        ({"limits": "paper"}, "Choose one of"),
        ({"seed": -1}, "seed is -1"),
        ({"max_segments": 10**6}, "up to 1,000"),
        ({"max_segments": 3, "limits": "monte_carlo"}, "segments"),
        ({"classes": ("cat",)}, "two classes"),
        ({"watch_classes": ("cat",)}, "all classes"),
        ({"classes": THREE, "watch_classes": ("cow",)}, "'cow'"),
        ({"classes": THREE, "charts": (ChartSpec("both", 2, 0.5),)}, "Split it in two"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ChartDesign(**options)


@pytest.mark.parametrize("arguments", [("a/b", 2, 1), ("", 2, 1), ("a", True, 2), ("a", 2, 1, "probit")])
def test_bad_charts_are_refused(arguments):
    with pytest.raises(InputError):
        ChartSpec(*arguments)


def test_importing_a_design_loads_no_numerics():
    code = "import sys, calmonitor.stats.charts.design; print({'numpy', 'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
