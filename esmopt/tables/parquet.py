"""Reading a Parquet file."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from esmopt.errors import InputError
from esmopt.tables.table import INDEX_NAME, ReadOptions, Table, check_limits

_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
_TIMES = (pa.types.is_timestamp, pa.types.is_date, pa.types.is_duration)
_BYTES = (pa.types.is_binary, pa.types.is_fixed_size_binary)


@dataclass
class ArrowTable(Table):
    """Typed columns."""

    data: pa.Table

    def strings(self, column: int) -> pa.ChunkedArray:
        cells = self.data[column]
        if pa.types.is_nested(cells.type):
            problem = f"its type is {cells.type}. Fit without the column by --drop."
            raise self.cell_error(0, column, problem)
        if any(test(cells.type) for test in _BYTES) or isinstance(cells.type, pa.BaseExtensionType):
            cells = pa.chunked_array([pa.array(map(_written, cells.to_pylist()), pa.string())])
        return pc.utf8_trim_whitespace(cells.cast(pa.large_string()).fill_null(""))

    def typed(self, column: int) -> pd.Series | None:
        cells = self.data[column]
        if any(test(cells.type) for test in _NUMERIC):
            return pd.Series(cells.cast(pa.float64(), safe=False).to_numpy())
        if any(test(cells.type) for test in (*_TIMES, pa.types.is_dictionary)):
            return cells.to_pandas(date_as_object=False)
        return None


def _written(value: object) -> str | None:
    """Return bytes as their text, or else as a UUID or in hexadecimal."""
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    text = value.decode(errors="replace")
    if text.isprintable() and "\ufffd" not in text:
        return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def read_parquet(path: Path, options: ReadOptions) -> ArrowTable:
    """Read the file. The index of a pandas frame becomes the first column."""
    try:
        with pq.ParquetFile(path) as file:
            meta = file.metadata
            n_bytes = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
            check_limits(path, meta.num_rows, meta.num_columns, n_bytes)
            data = file.read()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
        raise InputError(
            f"{path} is not a readable Parquet file ({error}). Write it again."
        ) from error
    if not data.num_rows:
        raise InputError(f"{path} has no rows. Pass a file with data.")
    levels = (data.schema.pandas_metadata or {}).get("index_columns", [])
    # Several levels describe the rows more than they name them, and stay ordinary columns.
    index = levels[0] if len(levels) == 1 else None
    if isinstance(index, str) and index in data.column_names:
        name = INDEX_NAME if index.startswith("__index_level_") else index
        data = data.drop_columns(index).add_column(0, name, data[index])
    elif isinstance(index, dict) and index.get("name") is not None:
        counter = index["start"] + index["step"] * np.arange(data.num_rows)
        data = data.add_column(0, str(index["name"]), pa.array(counter))
    else:
        index = None
        data = data.drop_columns([n for n in data.column_names if n.startswith("__index_level_")])
    names, lines = [name.strip() for name in data.column_names], np.arange(1, data.num_rows + 1)
    return ArrowTable(path, names, lines, True, data, has_index=index is not None)
