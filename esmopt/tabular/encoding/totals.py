"""Finding rows that hold the totals or means of the other rows, and are not data."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Floats, Mask
from esmopt.tabular.encoding.numbers import parse_numbers
from esmopt.tabular.encoding.values import as_strings, spell

_TOTAL = r"^(?:(?:.* )?(?:sub-?)?total[es]?|sum(?:me|a)?|gesamt\w*|totaal)(?: .*)?:?$"
_MEAN = r"^(?:mean|average|avg|mittelwert|moyenne):?$"

Strings = Callable[[int], pa.ChunkedArray]
"""Gives a column of a table as trimmed text."""

LAST_ROWS = 4
"""A table may end in several rows of sums and means."""

_FEWEST_ROWS = 5
"""The fewest rows that a total can be over."""

_ROUNDING = 0.01
"""A total's relative tolerance, for rounded cells."""

_MAX_COLUMNS = 50
"""The number of columns that are tested for holding a total."""


def find_totals(strings: Strings, n_rows: int, tails: list[list[str]]) -> Mask:
    """Tell which rows are totals: some of the last rows, and subtotals with the same word.

    `tails` has the cells of the last `LAST_ROWS` + 1 rows. A word such as "Total" may also be a
    level, so the row's numbers must be the columns' sums or means too.
    """
    is_total = np.zeros(n_rows, dtype=bool)
    for row in range(max(n_rows - LAST_ROWS, _FEWEST_ROWS), n_rows):
        cells = tails[row - n_rows]
        totals, means = (
            [column for column, cell in enumerate(cells) if re.match(words, cell, re.IGNORECASE)]
            for words in (_TOTAL, _MEAN)
        )
        if not (totals or means or (row == n_rows - 1 and _last_stands_out(tails))):
            continue
        is_marked = np.zeros(n_rows, dtype=bool)
        for column in totals:
            found = pc.match_substring_regex(strings(column), _TOTAL, ignore_case=True)
            is_marked |= np.asarray(found)
        is_data = ~(is_marked | is_total) & (np.arange(n_rows) < row)
        are_sums, are_means = _sums_and_means(strings, len(cells), row, is_data)
        if are_sums and totals:
            is_total |= is_marked
        is_lone = any(np.sum(strings(c).to_numpy() == cells[c]) == 1 for c in totals + means)
        is_total[row] |= are_sums or (is_lone and are_means)
    return is_total


def find_totals_in_frame(frame: pd.DataFrame, labels: pd.Series) -> Mask:
    """Return :func:`find_totals` of a frame of any types, with its labels as a last column."""

    def written(cells: pd.Series) -> list[str]:
        return [
            spell(cell) if known else "" for cell, known in zip(cells, cells.notna(), strict=True)
        ]

    def strings(column: int) -> pa.ChunkedArray:
        cells = frame.iloc[:, column] if column < frame.shape[1] else labels
        return pa.chunked_array([as_strings(written(cells))])

    ends = [part.tail(LAST_ROWS + 1).reset_index(drop=True) for part in (frame, labels)]
    last = pd.concat(ends, axis=1).astype(object)
    return find_totals(strings, len(frame), [written(row) for _, row in last.iterrows()])


def _last_stands_out(tails: list[list[str]]) -> bool:
    """Tell cheaply whether the last row has an empty cell, and far larger numbers than others."""
    if not any(other and not cell for cell, other in zip(tails[-1], tails[0], strict=True)):
        return False
    columns = list(zip(*tails, strict=True))[:_MAX_COLUMNS]
    sizes = (np.abs(_numbers(as_strings(cells))) for cells in columns)
    return _most([own[-1] > 2 * np.nan_to_num(own[:-1]).max() for own in sizes if own[-1] > 0])


def _sums_and_means(strings: Strings, width: int, row: int, is_data: Mask) -> tuple[bool, bool]:
    """Tell whether a row holds the sums of the data, perhaps among means, and whether the means."""
    sums: list[bool] = []
    means: list[bool] = []
    for column in range(min(width, _MAX_COLUMNS)):
        numbers = _numbers(strings(column).combine_chunks())
        own, data = numbers[row], numbers[is_data & ~np.isnan(numbers)]
        if not np.isnan(own) and len(data) >= _FEWEST_ROWS:
            sums.append(_is_near(own, data.sum()) and abs(own) > np.abs(data).max())
            means.append(_is_near(own, data.mean()) and bool(np.ptp(data)))
    either = [is_sum or is_mean for is_sum, is_mean in zip(sums, means, strict=True)]
    return any(sums) and _most(either), _most(means)


def _numbers(cells: pa.Array) -> Floats:
    readings = [parse_numbers(cells, mark) for mark in ".,"]
    return min(readings, key=lambda numbers: int(np.isnan(numbers).sum()))


def _is_near(value: float, wanted: float) -> bool:
    return bool(abs(value - wanted) <= _ROUNDING * abs(wanted))


def _most(votes: list[bool]) -> bool:
    return bool(any(votes) and 2 * sum(votes) >= len(votes))
