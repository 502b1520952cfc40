"""A file's columns as a frame for the encoder, with numbers read by the file's own marks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.tabular.encoding.durations import match_duration
from esmopt.tabular.encoding.guesses import are_numbers
from esmopt.tabular.encoding.numbers import find_marks, parse_numbers
from esmopt.tabular.encoding.values import MISSING, Stray
from esmopt.tabular.readers.table import Table


def find_decimal(table: Table, columns: Sequence[int], trained: str | None = None) -> str | None:
    """Return the decimal mark that some columns show, or else a model's `trained` one."""
    shown, doubtful = find_marks(_written(table, columns))
    if shown or trained or not doubtful:
        return shown or trained
    # A value such as 1,234 is a decimal if its mark is the usual one for this kind of file.
    for mark, example in doubtful.items():
        if mark != table.usual_decimal:
            raise InputError(
                f"{table.path}: in numbers such as {example}, the {mark!r} could be a decimal "
                "mark or a thousands separator. Name the decimal mark with --decimal . or "
                "--decimal ,"
            )
    return table.usual_decimal


def read_columns(
    table: Table,
    columns: Sequence[int],
    mark: str | None,
    kinds: Mapping[int, str],
    missing: Sequence[str],
) -> Iterator[pd.Series]:
    """Yield numeric columns as floats, and others as text. The encoder reports a stray word."""
    absent = pa.array([*MISSING, *(word.strip().lower() for word in missing)], pa.string())
    for column in columns:
        typed, kind = table.typed(column), kinds.get(column)
        # A model that took a column of ARFF dates as it was written goes on doing so.
        if typed is not None and not (column in table.formats and kind not in (None, "date")):
            yield typed
            continue
        cells = table.strings(column).combine_chunks()
        if kind in (None, "number"):
            cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), absent.cast(cells.type)), None, cells)
            yield _numbers_or_text(table, column, cells, mark or ".", kind == "number")
        else:
            yield _text(cells)


def _numbers_or_text(
    table: Table, column: int, cells: pa.Array, mark: str, is_number: bool
) -> pd.Series:
    if mark == ".":
        try:
            return pd.Series(_floats(cells))
        except pa.ArrowInvalid:
            pass
    encoded = cells.dictionary_encode()
    codes = encoded.indices.fill_null(-1).to_numpy()
    numbers = np.append(parse_numbers(encoded.dictionary, mark), np.nan)[codes]
    if (stored := table.stored_numbers(column)) is not None:
        numbers[stored] = _floats(cells.filter(pa.array(stored)))
    is_odd = np.isnan(numbers) & (codes >= 0)
    if not is_odd.any():
        return pd.Series(numbers)
    counts = np.bincount(codes[codes >= 0])
    is_readable = np.bincount(codes[is_odd], minlength=len(counts)) == 0
    are_durations = not is_readable.any() and match_duration(encoded.dictionary[0].as_py())
    if are_durations or not (is_number or are_numbers(encoded.dictionary, is_readable, counts)):
        return _text(cells)
    mixed = numbers.astype(object)
    mixed[is_odd] = list(map(Stray, cells.filter(pa.array(is_odd)).to_pylist()))
    return pd.Series(mixed)


def _floats(cells: pa.Array) -> Floats:
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _text(cells: pa.Array) -> pd.Series:
    return pd.Series(pd.arrays.ArrowExtensionArray(cells))


def _written(table: Table, columns: Sequence[int]) -> Iterator[pa.Array]:
    """Yield the cells that are stored as text."""
    for column in columns:
        if table.typed(column) is None:
            cells, stored = table.strings(column), table.stored_numbers(column)
            yield from (cells if stored is None else cells.filter(pa.array(~stored))).chunks
