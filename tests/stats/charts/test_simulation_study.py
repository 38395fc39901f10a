import numpy as np
import pytest

from benchmarks.simulation_study import CALIBRATED, PAPER_OUT_OF_CONTROL, SIZES, Study, curve_of, main
from calmonitor.stats.charts.design import STANDARD_CHARTS, ChartSpec

# Mean and standard deviation of the ARL over 30 vectors, from a simulation that shares no code with this project.
INDEPENDENT = {
    "shift_up": ((39.3, 2.3), (19.0, 1.0), (25.5, 1.7), (16.0, 1.4)),
    "scale_up": ((40.5, 1.8), (18.1, 0.8), (24.0, 1.9), (14.0, 0.9)),
    "shift_down": ((38.7, 1.8), (18.7, 0.8), (25.0, 1.8), (15.7, 1.0)),
    "scale_down": ((32.0, 3.2), (15.9, 1.2), (20.3, 2.7), (13.1, 1.3)),
}
# The paper has one vector a row, and these two are outside the spread over vectors.
OUTLIERS = {("shift_up", "1 + Poisson(1)"), ("shift_up", "1 + Poisson(3)")}


@pytest.mark.parametrize(("name", "sizes"), [("shift_up", "1"), ("scale_up", "3"), ("shift_up", "1 + Poisson(3)")])
def test_in_control_run_lengths_are_nearly_geometric(name, sizes):
    lengths = Study(vectors=3, runs=1000).run_lengths(STANDARD_CHARTS[name], CALIBRATED, sizes)
    error = 200 / np.sqrt(lengths.size)
    # Discreteness lengthens runs: up to 234 in the paper's Table 1.
    assert 200 - 3.5 * error < lengths.mean() < 234 + 3.5 * error
    assert lengths.std() == pytest.approx(200, abs=3.5 * np.sqrt(2) * error)


@pytest.mark.parametrize("name", INDEPENDENT)
def test_out_of_control_run_lengths_match_the_paper_and_an_independent_simulation(name):
    chart, study = STANDARD_CHARTS[name], Study(vectors=12, runs=500)
    for sizes, (mean, spread), paper in zip(SIZES, INDEPENDENT[name], PAPER_OUT_OF_CONTROL[name], strict=True):
        ours = study.run_lengths(chart, curve_of(chart), sizes).mean(axis=1)
        assert ours.mean() == pytest.approx(mean, abs=3.5 * np.sqrt(ours.var(ddof=1) / 12 + spread**2 / 30))
        if (name, sizes) not in OUTLIERS:
            assert ours.mean() == pytest.approx(paper[0], abs=3.5 * spread)


def test_an_llo_chart_catches_prelec_miscalibration_and_one_facing_away_does_not():
    study, truth = Study(vectors=4, runs=200), (1, 0.5, "prelec")
    tuned, near, away = (
        np.median(study.run_lengths(chart, truth))
        for chart in (ChartSpec("tuned", *truth), STANDARD_CHARTS["scale_down"], STANDARD_CHARTS["scale_up"])
    )
    assert near < 1.5 * tuned < 138 < away  # 138 is the in-control median.


def test_the_command_prints_every_table(capsys):
    main(["--vectors", "2", "--runs", "5"])
    printed = capsys.readouterr().out
    assert printed.count("\n|---") == 4
    assert "(233.58)" in printed
