import pytest

from calmonitor.reports.wording import format_time, percent


def test_times():
    assert format_time(1_772_547_600) == "14:20 UTC on 3 March 2026"
    assert format_time(1_772_496_000) == "3 March 2026"
    assert format_time(-60) == "23:59 UTC on 31 December 1969"


@pytest.mark.parametrize(
    ("share", "text"),
    [(0, "0%"), (1e-9, "<0.01%"), (0.0004, "0.04%"), (0.017, "1.7%"), (0.71, "71%"), (0.998, "99.8%"), (1, "100%")],
)
def test_percentages_never_round_to_certainty(share, text):
    assert percent(share) == text
