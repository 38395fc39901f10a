import csv
import io
import os
import zipfile

import pandas as pd
import pytest

from calmonitor.errors import InputError
from calmonitor.inputs.tables import limits
from calmonitor.inputs.tables.formats import workbooks
from calmonitor.inputs.tables.writing import write_csv
from tests.inputs.tables.reading import read, saved


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    path = saved(tmp_path, "prob\n0.5\n")
    os.truncate(path, limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit is 20,000,000,000"):
        read(path)
    path.unlink()


def test_a_thousand_classes_are_read_and_too_many_columns_refused(tmp_path):
    classes = [f"n{index:04}" for index in range(1000)]
    path = saved(tmp_path, ",".join([*classes, "label"]) + "\n" + "0.001," * 1000 + "n0007\n")
    assert read(path, classes=classes, multiclass=True).outcomes == [7]
    with pytest.raises(InputError, match="25,001 columns"):
        read(saved(tmp_path, "prob" + ",x" * limits.MAX_COLUMNS + "\n"))


def test_long_cells_and_rows(tmp_path):
    longest = "x" * limits.MAX_CELL_CHARACTERS
    assert read(saved(tmp_path, f"prob,prompt\n0.5,{longest}\n")).p == [0.5]
    with pytest.raises(InputError, match=r"row 2: .*'prompt' has 1,000,001"):
        read(saved(tmp_path, f"prob,prompt\n0.5,{longest}x\n"))
    with pytest.raises(InputError, match="row is longer"):
        read(saved(tmp_path, longest * 17))


def test_a_workbook_is_judged_by_what_it_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_UNPACKED_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", " " * 100_001)
    with pytest.raises(InputError, match="unpacks"):
        read(tmp_path / "book.xlsx")


def test_written_formulas_stay_text_and_numbers_stay_numbers():
    texts = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1", "\t1", "-2.5", "a=b", 'x\r=1,"', None]
    frame = pd.DataFrame({"=id": texts, "score": -0.1 - 0.2, "kind": pd.Categorical(["=A1"] * 10)}, index=[0] * 10)
    file = io.StringIO(newline="")
    assert write_csv([frame[:0], frame[:4], frame[4:]], file) == 10
    header, *rows = csv.reader(io.StringIO(file.getvalue(), newline=""))
    assert header == ["'=id", "score", "kind"]
    assert [row[0] for row in rows] == [*(f"'{text}" for text in texts[:6]), *texts[6:9], ""]
    assert {(float(row[1]), row[2]) for row in rows} == {(-0.1 - 0.2, "'=A1")}
