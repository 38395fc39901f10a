"""A file as people save it gives the result of the clean file."""

import datetime
import functools
import gzip
import http.server
import io
import json
import os
import threading
import unicodedata

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pytest

from calmonitor.errors import InputError
from tests.inputs.tables.reading import read, saved

CLEAN = """id,time,prob,label,site
007,2018-09-01,0.87,café,Zürich
008,2018-09-13,0.125,tea,Köln
1e5,2018-10-02,0.5,café,Zürich
"""
ASKED = {"classes": ["tea", "café"], "event": ["café"]}
SEMICOLONS = CLEAN.replace(",", ";").replace("0.", "0,")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def clean(tmp_path):
    return read(saved(tmp_path, CLEAN, "clean.csv"), **ASKED)


def test_the_clean_file(clean):
    assert (clean.ids, clean.p, clean.outcomes) == (["007", "008", "1e5"], [0.87, 0.125, 0.5], [1, 0, 1])
    assert clean.times[0] == datetime.datetime(2018, 9, 1, tzinfo=datetime.UTC).timestamp()
    assert (clean.numbers, clean.chunks[0].extras) == ([2, 3, 4], {"site": ["Zürich", "Köln", "Zürich"]})


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": SEMICOLONS.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "semicolons and decimal commas": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("0.87", '"0,87"'),
    "pipes": CLEAN.replace(",", "|"),
    "title": "Scores, autumn 2018\nDate:,2018-11-01,,,\n\n" + CLEAN,
    "title as wide as the table": "Model,v3,exported,by,Ann\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing delimiter on rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "header repeated": CLEAN.replace("008,", "\ufeff" + HEADER + "\n008,"),
    "case and spaces in headers": " ID , Time,PROB\xa0,Label , Site\n" + BODY,
    "case and spaces in classes": CLEAN.replace("café", " CAFÉ ").replace("tea", "Tea\xa0"),
    "accents decomposed": unicodedata.normalize("NFD", CLEAN),
    "full-width digits": CLEAN.replace("0.87", "８７％"),
    "padded with NUL": CLEAN.replace("tea", "tea\0\0"),
    "all quoted, with spaces": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "percent": CLEAN.replace("0.87", "87%").replace("0.125", "12.5 %"),
    "exponents": CLEAN.replace("0.87", "8.7E-01").replace("0.5", ".5"),
    "day first": CLEAN.replace("2018-09-01", "01-09-2018")
    .replace("2018-09-13", "13-09-2018")
    .replace("2018-10-02", "02-10-2018"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_gives_the_result_of_the_clean_file(tmp_path, clean, variant):
    table = read(saved(tmp_path, VARIANTS[variant]), **ASKED)
    assert table.content == clean.content
    assert table.chunks[0].extras == clean.chunks[0].extras


@pytest.mark.parametrize("form", ["parquet", "jsonl", "xlsx", "frame", "indexed frame", "url"])
def test_every_format_gives_the_same(tmp_path, clean, form):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str, "label": "category"}, parse_dates=["time"])
    # The content tells the format, whatever the name says.
    source = tmp_path / "table.csv"
    if form == "parquet":
        frame.assign(embedding=[[1.0], [2.0], [3.0]]).astype({"prob": "float32"}).to_parquet(source)
    elif form == "jsonl":
        frame.to_json(source, orient="records", lines=True, date_format="iso")
    elif form == "xlsx":
        with source.open("wb") as file:
            frame.to_excel(file, startrow=2, startcol=1, engine="openpyxl")
    elif form == "url":
        source = "memory://tables/a [1].csv"
        fsspec.filesystem("memory").pipe(source, CLEAN.encode())
    else:
        source = frame.set_index("time") if form == "indexed frame" else frame
    table = read(source, **ASKED)
    assert table.content == clean.content
    assert table.chunks[0].extras == clean.chunks[0].extras


def test_a_web_server_that_cannot_seek(tmp_path, clean):
    pytest.importorskip("aiohttp")
    saved(tmp_path, CLEAN)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            assert read(f"http://127.0.0.1:{server.server_port}/table.csv", **ASKED).content == clean.content
            with pytest.raises(InputError, match="no such file"):
                read(f"http://127.0.0.1:{server.server_port}/absent.csv")
        finally:
            server.shutdown()


def test_a_pipe(clean):
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(CLEAN.encode())
    with os.fdopen(reading):
        assert read(f"/dev/fd/{reading}", **ASKED).content == clean.content


def test_typed_floats_keep_every_bit_and_whole_ones_stay_whole():
    logits = np.random.default_rng(0).normal(0, 10, 500)
    table = read(pd.DataFrame({"logit": logits, "id": 1e14 + np.arange(500), "y": pd.array([True, None] * 250)}))
    assert table.scores == logits.tolist()
    assert (table.ids[1], table.outcomes[:2]) == ("100000000000001", [1, -1])


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    text = 'A title\n\nprob,label,note\n0.1,1,"two\nlines"\n\n1.7,0,\n0.2,1,5" disk\n0,3,1,x\n0.4\n'
    table = read(saved(tmp_path, text))
    assert (table.numbers, table.outcomes) == ([4, 7, 9], [1, 1, -1])
    assert table.chunks[0].extras == {"note": ["two\nlines", '5" disk', None]}
    assert list(table.problems) == [6, 8]
    assert "4 cells" in table.problems[8]


def test_a_totals_row_is_no_prediction(tmp_path):
    assert read(saved(tmp_path, "id,logit\na,2\nTotal,2\n")).skipped == {"totals row": 1}
    assert read(saved(tmp_path, "bet,id,logit\ntotal,a,2\nTotal,,2\n")).skipped == {"totals row": 1}
    assert read(saved(tmp_path, "bet,logit\ntotal,2\n")).scores == [2]


def test_cells_of_several_lines_survive_the_cuts_between_blocks(tmp_path):
    note = "line, of text\r\n" * 100
    table = read(saved(tmp_path, "id,prob,note\r\n" + "".join(f'{i},0.5,"{note}"\r\n' for i in range(1500))))
    assert len(table.chunks) > 2
    assert table.ids == [str(i) for i in range(1500)]
    assert table.numbers == list(range(2, 1502))


@pytest.mark.parametrize("later", ["", '"c",0.3,1\n'])
def test_an_open_quote_never_swallows_rows(tmp_path, later):
    with pytest.raises(InputError, match=r"row 3: .*never closed"):
        read(saved(tmp_path, 'id,prob,label\nz,0.1,0\n"a,0.1,1\nb,0.2,0\n' + later))


def test_a_code_page_is_told_by_the_class_names_or_else_asked_for(tmp_path):
    path = saved(tmp_path, "prob;label;site\n0,9;кошка;Москва\n0,2;0;Тверь\n", encoding="cp1251")
    table = read(path, classes=["собака", "кошка"], event=["кошка"])
    assert table.chunks[0].extras["site"] == ["Москва", "Тверь"]
    assert "cp1251" in table.notes[0]
    with pytest.raises(InputError, match=r"row 2: .*`encoding`"):
        read(path)
    assert read(path, encoding="windows-1251", event=["кошка"]).outcomes == [1, 0]


def test_a_code_page_may_first_show_deep_in_the_file(tmp_path):
    table = read(saved(tmp_path, "id,prob\n" + "plain,0.5\n" * 60_000 + "André,0.5\n", encoding="cp1252"))
    assert (len(table.ids), table.ids[-1]) == (60_001, "André")


def test_json_lines_may_leave_keys_out_nest_them_or_be_broken(tmp_path):
    lines = [
        '{"id": 12345678901234567890, "prob": NaN}',
        '{"id": 7, "prob": 0.25, "camera": {"site": "a"}}',
        "",
        "oops",
    ]
    lines.append(json.dumps({"prob": 0.5, "id": "x", "label": True}))
    table = read(saved(tmp_path, "\n".join(lines), "table.jsonl"))
    assert (table.ids, table.outcomes, table.numbers) == (["7", "x"], [-1, 1], [2, 5])
    assert (table.skipped, list(table.problems)) == ({"missing prediction": 1}, [4])
    assert table.chunks[0].extras == {"camera_site": ["a", None]}


def test_the_sheet_is_found_or_asked_for(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes on the model"])
    march = book.create_sheet("March")
    for row in (["id", "prob", "label"], [7, 0.87, True], [8, "#DIV/0!", False]):
        march.append(row)
    march["A2"].number_format = "000"
    book.save(path)
    table = read(path)
    assert (table.ids, table.p, table.skipped) == (["007"], [0.87], {"missing prediction": 1})
    book.copy_worksheet(march).title = "April"
    book["April"]["B2"] = 0.5
    book.save(path)
    with pytest.raises(InputError, match=r"'March', 'April'.*`sheet`"):
        read(path)
    assert read(path, sheet="april").p == [0.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"0.5,1\n0.2,0\n", "header row"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        (b"PK\x03\x04 cut", "damaged"),
        (b"PAR1 cut", "damaged"),
        (gzip.compress(CLEAN.encode())[:-12], "gzip"),
        (b'[{"prob": 0.5},\n {"prob": 0.5, "a": [\n', "JSON Lines"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not a table"),
    ],
)
def test_what_is_no_table_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read(saved(tmp_path, content))


def test_a_missing_file_is_named_without_its_password(tmp_path):
    with pytest.raises(InputError, match="no such file") as refusal:
        read("memory://ann:hunter2@tables/absent.csv")
    assert "hunter2" not in str(refusal.value)
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)
