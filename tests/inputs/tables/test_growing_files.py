"""A file that grows is read on from where it was."""

import json
import os

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from calmonitor.errors import InputError
from calmonitor.inputs.tables.resume import ResumePoint
from tests.inputs.tables.reading import read, saved

TEXTS = [
    'Title\r\nid;time;note;prob;label\r\né1;13.09.2018;"a\r\nb";0,875;1.0\r\n\r\n上;01.10.2018;;0,25;0.0\r\n3;02.10.2018;x;0,5;1.0\r\n',
    "label,id,prob\n1,a,0.875\n0,b,0.125\nx,c,0.5\n1,d,0.75\n",
    '{"id": "é", "prob": 0.875}\n{"id": "b", "prob": 0.25, "label": 1}\n\n{"id": "c", "prob": 0.5}\n',
]


def read_on(path, earlier, **options):
    return read(
        path,
        resume=earlier and ResumePoint.from_dict(json.loads(json.dumps(earlier.resume.to_dict()))),
        growing=True,
        **options,
    )


@given(
    st.sampled_from(TEXTS), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.lists(st.floats(0.3, 1), max_size=6)
)
@example(text=TEXTS[1], encoding="utf-8", cuts=[0.75, 0.875])
@example(text=TEXTS[0], encoding="utf-8-sig", cuts=[0.765625])
def test_however_it_is_cut_each_row_is_read_once(tmp_path_factory, text, encoding, cuts):
    folder, data = tmp_path_factory.mktemp("growing"), text.encode(encoding)
    whole, table, seen = read(saved(folder, data)), None, []
    for cut in [*sorted(cuts), 1]:
        table = read_on(saved(folder, data[: round(cut * len(data))]), table)
        assert not table.rewritten
        seen += [*zip(table.numbers, table.ids, table.scores, table.outcomes, strict=True), *table.problems.items()]
    expected = [*zip(whole.numbers, whole.ids, whole.scores, whole.outcomes, strict=True), *whole.problems.items()]
    assert sorted(seen) == sorted(expected)
    assert table.resume.complete


def test_a_last_line_that_may_be_cut_short_waits_until_the_file_is_still(tmp_path):
    path = saved(tmp_path, "label,prob\n1,0.25\n0,0.1")
    first = read_on(path, None)
    assert (first.p, first.resume.complete) == ([0.25], False)
    os.utime(path, (1e9, 1e9))
    second = read_on(path, first)
    assert (second.p, second.numbers, second.chunks[0].before, second.resume.complete) == ([0.1], [3], 1, True)
    assert read_on(saved(tmp_path, "label,prob\n1,0.25\n0,0.1\n1,0.5\n"), second).numbers == [4]
    assert read_on(saved(tmp_path, "label,prob\n1,0.25\n0,0.15\n"), second).rewritten


@pytest.mark.parametrize(("label", "taken"), [("dog", True), ("1", True), ("cat", False), ("do", False), ("", False)])
def test_a_last_line_that_ends_in_a_whole_label_is_taken_at_once(tmp_path, label, taken):
    path = saved(tmp_path, f"image,label\na.jpg,{label}")
    table = read_on(path, None, kind="labels", classes=["cat", "cattle", "dog"], event=["dog"])
    assert (len(table.numbers), table.resume.complete) == (taken, taken)


def test_earlier_rows_decide_the_spelling_of_later_ones(tmp_path):
    text = "time;logit\n13/09/2018;0,5\n"
    first = read_on(saved(tmp_path, text), None)
    second = read_on(saved(tmp_path, text + "01/10/2018;1,234\n10/14/2018;1\n"), first)
    assert (second.times[0] - first.times[0], second.scores, list(second.problems)) == (18 * 86_400, [1.234], [4])


def test_a_fixed_row_or_a_changed_setting_starts_from_the_top(tmp_path):
    text = "prob,label\n" + "0.5,1\n" * 3000 + "1.7,1\n" + "0.5,0\n" * 3000
    first = read_on(saved(tmp_path, text), None)
    assert read_on(saved(tmp_path, text), first).numbers == []
    assert read_on(saved(tmp_path, text), first, event=["0"]).rewritten
    fixed = read_on(saved(tmp_path, text.replace("1.7", "0.7")), first)
    assert (fixed.rewritten, len(fixed.numbers)) == (True, 6001)
    assert read_on(saved(tmp_path, text[:101]), first).rewritten


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_formats_that_are_written_anew_to_grow(tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"

    def written(prob, label):
        frame = pd.DataFrame({"prob": prob, "label": label})
        (frame.to_parquet if suffix == "parquet" else frame.to_excel)(path, index=False)
        return path

    first = read_on(written([0.1, 0.2], [1, 0]), None)
    half = written([0.1, 0.2, 0.3], [1, 0, None]).read_bytes()[:200]
    waiting = read_on(saved(tmp_path, half, path.name), first)
    assert (waiting.numbers, waiting.resume.complete) == ([], False)
    grown = read_on(written([0.1, 0.2, 0.3], [1, 0, None]), waiting)
    assert (grown.p, grown.numbers, grown.rewritten) == ([0.3], [first.numbers[-1] + 1], False)
    labelled = read_on(written([0.1, 0.2, 0.3], [1, 0, 1]), grown)
    assert (labelled.outcomes, labelled.rewritten) == ([1, 0, 1], True)


@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
def test_any_chunk_can_be_read_on_from(tmp_path, name):
    frame, path = pd.DataFrame({"logit": range(130_000), "label": 1}), tmp_path / name
    (frame.to_csv if name.endswith("csv") else frame.to_parquet)(path, index=False)
    first = read(path).chunks[0]
    rest = read(path, resume=first.resume)
    assert (first.resume.complete, rest.rewritten) == (False, False)
    assert first.scores.tolist() + rest.scores == list(range(130_000))


def test_a_place_stored_by_a_newer_version_is_refused(tmp_path):
    path = saved(tmp_path, "prob\n0.5\n")
    with pytest.raises(InputError, match="newer calmonitor"):
        ResumePoint.from_dict(read(path).resume.to_dict() | {"format": 99})
