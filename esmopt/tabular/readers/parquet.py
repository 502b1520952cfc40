"""Reading a Parquet file."""

import os
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from esmopt._support.checks import check_cells
from esmopt._typing import Integers, Mask
from esmopt.errors import InputError
from esmopt.tabular.encoding.guesses import are_codes, would_merge
from esmopt.tabular.readers.declared import declare_levels
from esmopt.tabular.readers.table import INDEX_NAME, ReadOptions, Table, check_growth, check_limits

_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
_TIMES = (pa.types.is_timestamp, pa.types.is_date, pa.types.is_duration)
_BYTES = (pa.types.is_binary, pa.types.is_fixed_size_binary)

_USUAL_BYTES = 32
"""The bytes for each value that do not count toward the limit on growth, since a column with few
distinct values compresses to almost nothing."""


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
        return super().typed(column)

    def cells_at(self, rows: Integers) -> list[list[str]]:
        if not len(rows):
            return []
        # Taking from a slice spares joining all the chunks.
        part = self.data.slice(first := int(rows[0]), int(rows[-1]) + 1 - first)
        some = replace(self, data=part.take(rows - first))
        columns = [some.texts(column) for column in range(len(self.names))]
        return [list(row) for row in zip(*columns, strict=True)]

    def keep(self, rows: Mask) -> None:
        self.data = self.data.filter(rows)
        super().keep(rows)


def _written(value: object) -> str | None:
    """Return bytes as their text, or else as a UUID or in hexadecimal."""
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    text = value.decode(errors="replace")
    if text.isprintable() and "\ufffd" not in text:
        return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def read_parquet(path: Path, stream: IO[bytes], options: ReadOptions) -> ArrowTable:
    """Read the file. The index of a pandas frame becomes the first column."""
    try:
        data = _read_within_limits(path, stream)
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
    table = ArrowTable(path, names, lines, True, data, has_index=index is not None)
    if not any(pa.types.is_nested(kind) for kind in data.schema.types):
        # A repeated header would have made every column text.
        texts = pa.string(), pa.large_string()
        table.skip_strays(names if all(kind in texts for kind in data.schema.types) else [])
    for column, cells in enumerate(table.data.columns):
        is_text = cells.type in (pa.string(), pa.large_string())
        if is_text and (are_codes(cells, is_declared=True) or would_merge(cells)):
            declare_levels(table, column)
    return table


def _read_within_limits(path: Path, stream: IO[bytes]) -> pa.Table:
    """Read the file, after checking the unpacked size of its text columns against the limits."""
    size, file = stream.seek(0, os.SEEK_END), pq.ParquetFile(stream)
    meta = file.metadata
    groups = [meta.row_group(number) for number in range(meta.num_row_groups)]
    chunks = [group.column(number) for group in groups for number in range(meta.num_columns)]
    check_limits(path, meta.num_rows, meta.num_columns)
    check_cells(n_values := sum(chunk.num_values for chunk in chunks), 1, str(path))
    n_bytes = meta.num_rows * sum(leaf.length for leaf in file.schema)
    n_bytes += sum(chunk.total_uncompressed_size for chunk in chunks)
    usual = _USUAL_BYTES * n_values
    check_limits(path, n_bytes=n_bytes)
    check_growth(path, size, n_bytes - usual)

    for name in {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}:
        # A dictionary holds each value once. Values stored by their prefixes can only be streamed.
        is_prefixed = any(
            "DELTA_BYTE_ARRAY" in c.encodings for c in chunks if c.path_in_schema == name
        )
        lean = pq.ParquetFile(stream, read_dictionary=None if is_prefixed else [name])
        for batch in lean.iter_batches(2**6 if is_prefixed else 2**20, columns=[name]):
            n_bytes += sum(map(_spread_bytes, batch.columns))
            check_limits(path, n_bytes=n_bytes)
            check_growth(path, size, n_bytes - usual)
    return file.read()


def _spread_bytes(cells: pa.Array) -> int:
    if pa.types.is_dictionary(cells.type):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    if pa.types.is_nested(cells.type):
        return sum(
            map(
                _spread_bytes, cells.flatten() if pa.types.is_struct(cells.type) else [cells.values]
            )
        )
    return cells.nbytes
