"""Reading a Parquet file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.io.numbers import parse_numbers
from esmopt.io.table import ReadOptions, Table, check_limits

_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)


@dataclass
class ArrowTable(Table):
    """Typed columns."""

    data: pa.Table
    decimal: str

    def texts(self, column: int) -> Labels:
        return self._strings(column).to_numpy(zero_copy_only=False)

    def _parse(self, columns: Sequence[int]) -> Floats:
        values = np.empty((len(self.lines), len(columns)))
        for index, column in enumerate(columns):
            if any(test(self.data[column].type) for test in _NUMERIC):
                values[:, index] = self.data[column].cast(pa.float64(), safe=False).to_numpy()
            else:
                values[:, index] = parse_numbers(self._strings(column), self.decimal)
        return values

    def _strings(self, column: int) -> pa.Array:
        try:
            strings = self.data[column].cast(pa.large_string())
        except pa.ArrowException as error:
            problem = f"its type is {self.data[column].type}. Fit without the column by --drop."
            raise self.cell_error(0, column, problem) from error
        return pc.utf8_trim_whitespace(strings.fill_null("")).combine_chunks()


def read_parquet(path: Path, options: ReadOptions) -> ArrowTable:
    """Read all columns but the unnamed index that pandas may have added."""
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
    data = data.drop_columns([n for n in data.column_names if n.startswith("__index_level_")])
    if not data.num_rows:
        raise InputError(f"{path} has no rows. Pass a file with data.")
    names = [name.strip() for name in data.column_names]
    return ArrowTable(
        path, names, np.arange(1, data.num_rows + 1), True, data, options.decimal or "."
    )
