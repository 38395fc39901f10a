"""Whichever tool wrote a table, it gives the same rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import calmonitor
from calmonitor.errors import InputError
from tests.inputs.tables.reading import read, saved

TABLE = pd.DataFrame({"id": ["a", "b", "c"], "prob": [0.25, 0.5, 0.875], "label": [0, 1, 1]})
EXPECTED = tuple(TABLE[name].tolist() for name in TABLE)
BOTH = np.column_stack([1 - TABLE["prob"], TABLE["prob"]])


def content(source, **options):
    table = read(source, **options)
    return table.ids, table.p, table.outcomes


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "zst"])
def test_compressed_tables(tmp_path, suffix):
    path = tmp_path / f"table.csv.{suffix}"
    if suffix == "zst":
        path.write_bytes(pa.compress(TABLE.to_csv(index=False).encode(), "zstd", asbytes=True))
    else:
        TABLE.to_csv(path, index=False)
    assert content(path) == EXPECTED
    path.write_bytes(path.read_bytes()[:-12])
    assert not read(path, growing=True).resume.complete
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize("indent", [0, 2])
@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
def test_json_as_pandas_writes_it(tmp_path, orient, indent):
    assert content(saved(tmp_path, TABLE.to_json(orient=orient, indent=indent), "table.json")) == EXPECTED


@pytest.mark.parametrize(
    "frame",
    [
        pl.from_pandas(TABLE).with_columns(pl.col("id").cast(pl.Categorical)),
        pl.from_pandas(TABLE).lazy(),
        pa.table(TABLE),
        pa.RecordBatch.from_pandas(TABLE),
        {
            "id": list("abc"),
            "logit": torch.tensor(TABLE["prob"]).logit().requires_grad_(),
            "y": torch.tensor([0, 1, 1]),
        },
        TABLE.assign(prob=list(torch.tensor(TABLE["prob"]))),
        TABLE.assign(prob=list(BOTH)),
        TABLE.assign(prob=list(torch.tensor(BOTH))),
        pl.from_pandas(TABLE).with_columns(prob=pl.Series(BOTH)),
    ],
)
def test_frames(frame):
    assert content(frame) == EXPECTED


@pytest.mark.parametrize("writer", ["parquet", "csv", "json", "spark"])
def test_a_list_of_probabilities_beside_the_predicted_class(tmp_path, writer):
    frame, path = TABLE.assign(prob=list(BOTH), prediction=[0, 0, 1], embedding=list(BOTH)), tmp_path / "table"
    if writer == "spark":
        vectors = pa.array([{"type": 1, "size": 2, "indices": [0, 1], "values": row} for row in BOTH.tolist()])
        pq.write_table(pa.table(frame).set_column(1, "probability", vectors), path)
    else:
        getattr(frame, f"to_{writer}")(path, **({"orient": "records"} if writer == "json" else {"index": False}))
    assert content(path) == content(path, classes=["no", "yes"], event=["yes"]) == EXPECTED
    np.testing.assert_allclose(np.exp(read(path, classes=["a", "b"], multiclass=True).scores), BOTH)
    with pytest.raises(InputError, match=r"lists of 2 values.*`classes`"):
        read(path, event=["spam"])


def test_a_folder_of_partitions_is_one_table(tmp_path):
    TABLE.assign(year=2026, month=3, day=[1, 2, 10]).to_parquet(tmp_path, partition_cols=["year", "month", "day"])
    (tmp_path / "_SUCCESS").touch()
    assert content(tmp_path) == EXPECTED
    assert list(pd.to_datetime(read(tmp_path).times, unit="s").day) == [1, 2, 10]


def test_integer_class_names():
    table = pd.DataFrame(BOTH).assign(label=TABLE["label"])
    assert calmonitor.check(table, classes=np.arange(2)).used == calmonitor.check(table, prob=1).used == 3


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_tensors_in_fits_and_charts(dtype):
    logits, y = torch.arange(-20, 20).to(dtype).div(8).requires_grad_(), torch.arange(40) % 3 > 0
    expected = calmonitor.fit_llo(np.arange(-20, 20) / 8, y.numpy(), log_odds=True)
    assert calmonitor.fit_llo(logits, y, log_odds=True).gamma == expected.gamma
    assert len(calmonitor.CalibrationCusum(delta=2, gamma=1, alpha=0.01).update(logits.sigmoid(), y).limit) == 40


def test_a_small_parquet_file_of_huge_cells_is_refused_before_it_is_unpacked(tmp_path):
    text = pa.DictionaryArray.from_arrays(pa.array([0] * 50_000, pa.int32()), pa.array(["x" * 1_100_000]))
    pq.write_table(pa.table({"prob": [0.5] * 50_000, "text": text}), tmp_path / "a.parquet", store_schema=False)
    with pytest.raises(InputError, match="'text' has more than 1,000,000"):
        read(tmp_path / "a.parquet")
