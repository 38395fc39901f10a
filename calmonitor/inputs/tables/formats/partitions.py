"""Columns that Spark, Dask and Arrow write into the names of folders: date=2026-03-31/part-0.parquet."""

import dataclasses
import itertools
import re
from urllib.parse import unquote

import pyarrow as pa

from calmonitor.inputs.tables.cells import Block
from calmonitor.inputs.tables.columns.names import squeezed

_PARTITION = re.compile(r"(\w+)=(.*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def partitions_of(path: str) -> dict[str, str]:
    """From the folders right above the file. A date that is spread over several of them becomes one."""
    folders = reversed(path.replace("\\", "/").split("/")[:-1])
    found = [match for match in itertools.takewhile(bool, map(_PARTITION.fullmatch, folders)) if match]
    values = {match[1].lower(): unquote(match[2]).replace(_NO_VALUE, "") for match in reversed(found)}
    if {"year", "month"} <= values.keys():
        values.setdefault("date", "-".join(values.pop(part, "1").zfill(2) for part in ("year", "month", "day")))
    for name in sorted({"dt", "ds"} & values.keys()):
        values.setdefault("date", values.pop(name))
    if re.fullmatch(r"[\d-]{10}", values.get("date", "")) and values.get("hour", "").isdecimal():
        values["date"] += f" {values.pop('hour').zfill(2)}:00"
    return values


def with_partitions(block: Block, partitions: dict[str, str]) -> Block:
    """With a constant column for each partition that the file has no column of its own for."""
    own = {*map(squeezed, block.names)}
    added = {name: value for name, value in partitions.items() if squeezed(name) not in own}
    columns = [pa.repeat(value, len(block.numbers)) for value in added.values()]
    return dataclasses.replace(
        block, names=[*block.names, *added], columns=[*block.columns, *columns], partitions=len(added)
    )
