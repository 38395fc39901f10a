import numpy as np

from calmonitor.stats.charts.null_models.schedule import LearningSchedule, rows_until
from calmonitor.stats.charts.stored import MistakeCount

EMPTY = MistakeCount(0, 0)


def test_about_the_older_half_of_the_stream_has_been_learned_from_when_a_window_ends():
    schedule, learned = LearningSchedule(EMPTY), 0
    while schedule.quiet_rows < 10**6:
        schedule.open = MistakeCount(0, schedule.rows_left)
        learned += (schedule.end_window(schedule.open) or EMPTY).rows
        schedule.open = EMPTY
        assert learned + sum(window.rows for window in schedule.held) == schedule.quiet_rows
        assert learned <= 0.8**3 * schedule.quiet_rows
    assert learned > schedule.quiet_rows / 2
    schedule.drop_recent(EMPTY, learned)
    assert (schedule.held, schedule.rows_left) == ([], -(-learned // 4))


def test_a_block_ends_with_the_row_that_fills_a_window():
    counted = np.array([False, True, True, False, True, False])
    assert [rows_until(count, counted) for count in (1, 2, 3, 4, np.inf)] == [2, 3, 5, 6, 6]
