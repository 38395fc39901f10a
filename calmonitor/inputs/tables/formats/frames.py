"""Tables in memory: pandas, polars, Arrow, or a dict of columns."""

from collections.abc import Iterator, Mapping
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from calmonitor.errors import InputError, describe
from calmonitor.inputs.tables.cells import Block, as_text, cell_text, is_list, text_array
from calmonitor.inputs.tables.columns.names import header_names, wanted_lists
from calmonitor.inputs.tables.formats.parquet import flat_columns
from calmonitor.inputs.tables.formats.whole_files import numbered
from calmonitor.inputs.tables.limits import rows_per_block
from calmonitor.inputs.tables.request import Request
from calmonitor.stats.log_odds import without_tensors


class _HasColumns(Protocol):
    """As the frames of polars and Arrow have."""

    @property
    def columns(self) -> object: ...


Frame: TypeAlias = pd.DataFrame | _HasColumns | Mapping[str, object]


def as_pandas(frame: Frame) -> pd.DataFrame:
    """Arrow's types are kept, so a column of ids with a gap doesn't become floats."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if isinstance(frame, Mapping):
        columns = {name: without_tensors(values) for name, values in frame.items()}
        try:
            return pd.DataFrame({k: list(v) if getattr(v, "ndim", 1) == 2 else v for k, v in columns.items()})
        except (ValueError, TypeError) as error:
            raise InputError(f"The dict is not a table of equally long columns: {describe(error)}") from None
    import narwhals

    found = narwhals.from_native(frame, pass_through=True)
    if isinstance(found, narwhals.DataFrame | narwhals.LazyFrame):
        table = (found.collect() if isinstance(found, narwhals.LazyFrame) else found).to_arrow()
    elif hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "dtype"):
        table = pa.table(frame)
    else:
        raise InputError(
            "A table is a path, a URL, a pandas, polars or Arrow frame, or a dict of columns, "
            f"not a {type(frame).__name__}."
        )
    return flat_columns(table).to_pandas(types_mapper=pd.ArrowDtype)


def read_frame(frame: pd.DataFrame, request: Request) -> Iterator[Block]:
    request.check_width(frame.shape[1])
    index_name = frame.index.name or ("time" if isinstance(frame.index, pd.DatetimeIndex) else None)
    if isinstance(frame.index, pd.MultiIndex) or (index_name and index_name not in frame.columns):
        frame = frame.reset_index(names=index_name, allow_duplicates=True)
    size = rows_per_block(frame.shape[1] + request.cells_in_lists)
    parts = (frame.iloc[start : start + size] for start in range(0, len(frame), size))
    lists = wanted_lists({str(name): _starts_with_names(series) for name, series in frame.items()}, request)
    columns = ([_text(series, str(name) in lists) for name, series in part.items()] for part in parts)
    return numbered(header_names([str(name) for name in frame.columns], request), columns)


def _starts_with_names(series: pd.Series) -> bool:
    first = next(iter(series.iloc[:1]), None)
    return isinstance(first := _listed(first), list | tuple) and isinstance(next(iter(first), None), str)


def _text(series: pd.Series, with_lists: bool) -> pa.Array:
    if series.dtype != object and not isinstance(series.dtype, pd.PeriodDtype | pd.SparseDtype):
        try:
            values = pa.array(series, from_pandas=True)
            if is_list(values.type) and not (with_lists or pa.types.is_struct(values.type.value_type)):
                return text_array([""] * len(values))
            return as_text(values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values)
        except (pa.ArrowException, UnicodeError):
            pass
    cells = map(_listed, series) if with_lists else series
    # Cell by cell, as Arrow would give all the times of a mixed column the first one's zone.
    return text_array(["" if gap else cell_text(value) for value, gap in zip(cells, series.isna(), strict=True)])


def _listed(cell: object) -> object:
    """An array's own text has eight digits, and leaves out the middle of a long one."""
    values = without_tensors(cell)
    return values.tolist() if isinstance(values, np.ndarray) else values
