"""Labels, predictions and times, in their many spellings."""

import math
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calmonitor.errors import InputError
from calmonitor.inputs.tables.values.dates import iso_seconds, split_dates
from calmonitor.inputs.tables.values.labels import class_index
from tests.inputs.tables.reading import column, read, saved

PETS = {"classes": ["cat", "dog", "sea lion"]}


@pytest.mark.parametrize(
    ("cells", "asked", "labels", "outcomes"),
    [
        (["1", "0", "1.0", "0,00", "TRUE", "False", "yes", "No", "WAHR"], {}, None, [1, 0, 1, 0, 1, 0, 1, 0, 1]),
        (["", "NA", "n/a", "1"], {}, None, [-1, -1, -1, 1]),
        (["Fraud ", "fine", "", "1", "0"], {"event": ["fraud"]}, None, [1, 0, -1, 1, 0]),
        (["0", "1", "false", "TRUE"], {"event": ["0"]}, None, [1, 0, 1, 0]),
        (["7", "1", "7.0"], {"event": ["7"]}, None, [1, 0, 1]),
        (["101", "102.0", "1"], {"classes": ["101", "102"], "event": ["102"]}, [0, 1, 1], [0, 1, 1]),
        (["NA", "eu", ""], {"classes": ["EU", "NA"], "event": ["NA"]}, [1, 0, -1], [1, 0, -1]),
        (["no", "1", "FALSE"], {"classes": ["yes", "no"], "event": ["no"]}, [1, 0, 1], [1, 0, 1]),
        (["Sea_Lion", "1", "0"], PETS | {"event": ["cat", "dog"]}, [2, -1, 2], [0, 1, 0]),
        (["1", "0", "5"], {"classes": list("0123456789"), "event": list("56789")}, [1, 0, 5], [0, 0, 1]),
    ],
)
def test_labels(tmp_path, cells, asked, labels, outcomes):
    table = column(tmp_path, "label", cells, **asked)
    assert (table.labels, table.outcomes, table.problems) == (labels or outcomes, outcomes, {})


def test_case_tells_classes_apart_only_where_it_must():
    assert [class_index(text, ["a", "A", "Big Cat"]) for text in ("a", "A", " big  cat", "b")] == [0, 1, 2, None]
    assert class_index("7", ["007", "7"]) == 1


def test_an_unknown_class_names_its_row_and_half_an_outcome_is_skipped(tmp_path):
    table = column(tmp_path, "label", ["cat", "cow", "0.5", "dog"], **PETS, event=["cat"])
    assert (table.numbers, table.skipped) == ([2, 5], {"outcome between 0 and 1": 1})
    assert table.problems == {3: "'cow' in column 'label' is not one of the classes 'cat', 'dog', 'sea lion'"}


@pytest.mark.parametrize(
    ("cells", "asked", "remedy"),
    [
        (["cat", "dog"], {}, "`event`"),
        (["EU", "NA"], {"event": ["EU"]}, "`classes`"),
        (["0", "1", "2"], PETS | {"event": ["cat"]}, "number the classes"),
        (["cat"], PETS | {"event": ["cow"]}, "'cow', not one of"),
    ],
)
def test_labels_that_could_mean_two_things_are_refused(tmp_path, cells, asked, remedy):
    with pytest.raises(InputError, match=remedy):
        column(tmp_path, "label", cells, **asked)


def test_what_was_assumed_about_labels_is_said(tmp_path):
    assert "'fine', 'frud'" in column(tmp_path, "label", ["fraud", "fine", "frud"], event=["fraud"]).notes[0]
    assert "'sick'" in column(tmp_path, "label", ["1", "0"], classes=["sick", "well"], event=["sick"]).notes[0]


def test_missing_predictions_are_skipped_and_wrong_ones_name_their_rows(tmp_path):
    table = column(tmp_path, "prob", ["0.2", "NaN", "", "#N/A", "1.7", "-0.1", "high", "1.0000001", "inf"])
    assert (table.numbers, table.skipped) == ([2, 9], {"missing prediction": 3})
    assert table.problems[6] == "'1.7' in column 'prob' is not a probability between 0 and 1"
    assert list(table.problems) == [6, 7, 8, 10]


def test_a_column_that_is_mostly_out_of_range_is_refused_whole(tmp_path):
    with pytest.raises(InputError, match=r"row 3: 87 .*`log_odds`.*87%"):
        column(tmp_path, "prob", ["1", *["87"] * 12])


def test_certainties_and_huge_log_odds_are_finite(tmp_path):
    certain = column(tmp_path, "prob", ["0", "1", "100%", "1e-300"])
    assert certain.chunks[0].clipped == 3
    assert certain.scores == pytest.approx([math.log(1e-16), -math.log(1e-16), -math.log(1e-16), math.log(1e-300)])
    huge = column(tmp_path, "logit", ["1000", "-1,000", "−2.5", "(3.5)", "4-", "-inf"])
    assert huge.scores == [1000, -1000, -2.5, -3.5, -4, math.log(1e-16)]


def test_the_column_decides_what_a_mark_means(tmp_path):
    assert column(tmp_path, "logit", ["1,234", "0,5", "1.000", "1 000,5"]).scores == [1.234, 0.5, 1000, 1000.5]
    assert column(tmp_path, "logit", ["1,234", *["2"] * 110_000, "0.5"]).scores[0] == 1234
    with pytest.raises(InputError, match=r"row 2: .*'1,234'.*`decimal`"):
        column(tmp_path, "logit", ["1,234", "2"])
    assert column(tmp_path, "logit", ["1,234", "2"], decimal=",").scores == [1.234, 2]


def utc(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "cells",
    [
        ("2018-09-01 14:20", "2018-09-13T00:00:00.000"),
        ("01-09-2018 14:20", "13-09-2018"),
        ("1.9.2018 14.20", "13.9.2018"),
        ("01/09/18 14:20:00", "13/09/18"),
        ("9/1/2018 2:20 PM", "9/13/2018 12:00 AM"),
        ("2018/9/1 14:20", "2018年9月13日"),
        ("1st September 2018, 14:20", "Thu, Sep 13, 2018"),
        ("01-Sep-18 14:20", "13-SEP-18"),
        ("20180901T142000Z", "20180913"),
        ("2018-09-01T16:20:00+02:00", "2018-09-12 19:00:00 -0500"),
        ("2018-09-01T14:20:00Z", "2018-09-13 00:00"),
        ("Sat, 01 Sep 2018 14:20:00 GMT", "1536796800"),
        ("1535811600", "1536796800.0"),
        ("1535811600000", "1536796800000"),
        ("1535811600000000000", "1536796800000000000"),
    ],
)
def test_times(tmp_path, cells):
    table = column(tmp_path, "time", cells)
    assert table.times == [utc(2018, 9, 1, 14, 20), utc(2018, 9, 13)]
    assert table.chunks[0].times_are_dates


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d %b %Y %H:%M:%S", "%Y-%m-%dT%X%z"]
)
def test_random_times_come_back_from_strftime(tmp_path, spelling):
    seconds = np.random.default_rng(1).integers(0, 3 * 10**9, 500).tolist()
    cells = [datetime.fromtimestamp(second, UTC).strftime(spelling) for second in seconds]
    assert column(tmp_path, "time", cells).times == seconds


def test_one_late_date_decides_the_order_of_all(tmp_path):
    table = column(tmp_path, "time", [*["01-09-2018"] * 60_000, "13-09-2018"])
    assert len(table.chunks) > 1
    assert table.times[0] == utc(2018, 9, 1)


def test_an_order_that_no_date_decides_is_asked_for(tmp_path):
    cells = ["01/01/2018", "01/09/2018"]
    with pytest.raises(InputError, match=r"row 3: .*'01/09/2018'.*`date_order` to dmy .* or mdy"):
        column(tmp_path, "time", cells)
    assert column(tmp_path, "time", cells, date_order="mdy").times[1] == utc(2018, 1, 9)
    with pytest.raises(InputError, match=r"dmy .* or ymd"):
        column(tmp_path, "time", ["18/09/13", "18/09/14"])


def test_dates_are_never_decided_row_by_row(tmp_path):
    cells = ["13/09/2018", "09/14/2018"]
    with pytest.raises(InputError, match=r"'13/09/2018' in row 2 .* '09/14/2018' in row 3"):
        column(tmp_path, "time", cells)
    assert list(column(tmp_path, "time", cells, date_order="dmy").problems) == [3]


def test_naive_beside_local_times_need_their_zone(tmp_path):
    cells = ["2018-09-01T16:20+02:00", "2018-09-01 16:20", "2018-10-28 02:30", "2018-03-25 02:30"]
    with pytest.raises(InputError, match="`timezone`"):
        column(tmp_path, "time", cells)
    repeated_hour, missing_hour = utc(2018, 10, 28, 0, 30), utc(2018, 3, 25, 1)
    expected = [utc(2018, 9, 1, 14, 20)] * 2 + [repeated_hour, missing_hour]
    assert column(tmp_path, "time", cells, timezone="Europe/Berlin").times == expected


def test_a_dataframe_keeps_each_time_in_its_own_zone():
    times = [pd.Timestamp("2018-09-01 16:20", tz="Europe/Berlin"), pd.Timestamp("2018-09-01 10:20"), None]
    table = read(pd.DataFrame({"prob": 0.5, "time": pd.Series(times, dtype=object)}), timezone="America/New_York")
    assert table.times == pytest.approx([utc(2018, 9, 1, 14, 20)] * 2 + [math.nan], nan_ok=True)


def test_small_numbers_only_give_an_order_and_bad_dates_name_their_rows(tmp_path):
    days = column(tmp_path, "time", ["1.0", "2,5", "730", "soon"])
    assert (days.times, days.chunks[0].times_are_dates, list(days.problems)) == ([1, 2.5, 730], False, [5])
    dates = column(tmp_path, "time", ["2018-09-01", "2018-02-30", "2018-09-01 25:00", "2018-09-01 10:00 EST", "5"])
    assert list(dates.problems) == [3, 4, 5, 6]


def test_a_date_column_and_a_clock_column_are_one_time(tmp_path):
    assert read(saved(tmp_path, "Date,Time,prob\n13/09/2018,14:20,0.5\n")).times == [utc(2018, 9, 13, 14, 20)]


@given(st.from_regex(r"[12][0-9]{3}-[01][0-9]-[0-3][0-9]([ T][0-2][0-9](:[0-6][0-9]){0,2})?", fullmatch=True))
def test_arrows_dates_are_those_of_our_own_parser(text):
    cells = pa.array([text])
    assert (quick := iso_seconds(cells)) is None or quick == split_dates(cells).wall_seconds("dmy")


@given(st.lists(st.datetimes(datetime(1700, 1, 1), datetime(2259, 12, 31)), min_size=1), st.sampled_from(" T"))  # noqa: DTZ001
def test_arrow_reads_every_plain_iso_time(times, separator):
    cells = pa.array([time.isoformat(separator, "seconds") for time in times])
    assert iso_seconds(cells).tolist() == [utc(*time.timetuple()[:6]) for time in times]
