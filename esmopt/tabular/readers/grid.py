"""Collecting rows of text cells, from a delimited file or a worksheet, into a table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Integers, Mask
from esmopt.errors import InputError
from esmopt.tabular.readers.header import Line, find_top, usual_width
from esmopt.tabular.readers.orange import declare_orange, is_orange
from esmopt.tabular.readers.repeats import keys_of
from esmopt.tabular.readers.table import INDEX_NAME, ReadOptions, Table, check_limits, default_names

SAMPLE_ROWS = 60

_BATCH_CELLS = 400_000


class StoredNumber(str):
    """A cell that its file holds as a number, so that no decimal mark applies to it."""


@dataclass
class TextTable(Table):
    """Trimmed cells in row-major batches. In a workbook, `stored` marks the numbers."""

    batches: list[pa.Array]
    stored: Mask | None = field(default=None, kw_only=True)

    def strings(self, column: int) -> pa.ChunkedArray:
        width = len(self.names)
        return pa.chunked_array([b.take(np.arange(column, len(b), width)) for b in self.batches])

    def cells_at(self, rows: Integers) -> list[list[str]]:
        width, cells = len(self.names), pa.chunked_array(self.batches)
        return [cells[row * width : (row + 1) * width].to_pylist() for row in rows.tolist()]

    def keep(self, rows: Mask) -> None:
        is_kept = pa.array(np.repeat(rows, len(self.names)))
        self.batches = pa.chunked_array(self.batches).filter(is_kept).chunks
        self.stored = None if self.stored is None else self.stored[rows]
        super().keep(rows)

    def stored_numbers(self, column: int) -> Mask | None:
        return None if self.stored is None else self.stored[:, column]


def build_table(
    path: Path,
    lines: Iterable[Line],
    n_lines: int | None,
    usual_decimal: str | None,
    options: ReadOptions,
) -> TextTable:
    """Skip blank rows, a title and totals, find the header, and collect the rest."""
    lines = (line for line in lines if line[0] > options.skip_rows)
    first = list(islice(lines, 3))
    if options.header is not False and is_orange(cells := [own for _, own in first]):
        names, rows = [name.strip() for name in cells[0]], _trimmed(lines, options.keeps_empty)
        table = collect_rows(path, names, rows, 0, n_lines, options)
        table.skip_strays(names, below=cells[1:])
        declare_orange(table, *cells[1:])
        return table
    rows = _trimmed(chain(first, lines), options.keeps_empty)
    start: list[Line] = []
    sample: list[Line] = []
    while len(sample) < SAMPLE_ROWS and (line := next(rows, None)):
        start.append(line)
        sample += [line] if line[1] else []
    if not sample:
        raise InputError(f"{path} has no rows. Pass a file with data.")
    check_limits(path, n_lines or 0, usual_width(sample))
    top = find_top(path, sample, options)
    header = [] if top.header is None else [cell.strip() for cell in sample[top.header][1]]
    skipped = [line for i, line in enumerate(sample[: top.data]) if i != top.header]
    above = sample[top.data - 1][0] if top.data else 0
    # The layout is that of the first table, if several were joined.
    rest = sample[top.data :]
    body = list(takewhile(lambda line: keys_of(line[1]) != keys_of(header), rest)) or rest
    if header and body and all(len(cells) == len(header) + 1 for _, cells in body):
        # R writes no name above its row names.
        header = ["", *header] if len({cells[0] for _, cells in body}) == len(body) else header
    width = len(header) or max(usual_width(body), len(body[0][1]))
    # A sheet's table may start some columns in.
    margin = min(_indent(cells) for cells in [header, *(cells for _, cells in body)] if cells)
    names = default_names(range(1, width - margin + 1))
    has_index = bool(header) and not header[margin] and width - margin > 1
    names[0] = INDEX_NAME if has_index else names[0]
    names = [own or name for own, name in zip(header[margin:], names, strict=False)] or names

    remaining = chain((line for line in start if line[0] > above), rows)
    table = collect_rows(path, names, remaining, margin, n_lines, options)
    table.notes += [
        f"Skipped row {n}, which is not data: {' '.join(cells)[:60]}" for n, cells in skipped
    ]
    around = [cells[margin:] for _, cells in skipped]
    table.skip_strays(header[margin:], around[: top.header], around[top.header or 0 :])
    table.has_header, table.usual_decimal, table.has_index = bool(header), usual_decimal, has_index
    table.header_guessed = not header and options.header is None
    return table


def collect_rows(
    path: Path,
    names: list[str],
    rows: Iterator[Line],
    margin: int,
    n_lines: int | None,
    options: ReadOptions,
) -> TextTable:
    """Gather rows of data. Only a workbook, which has no `n_lines`, holds stored numbers."""
    width, numbers, batches, stored = len(names) + margin, [], [], []
    with options.bar("reading", n_lines) as bar:
        while batch := list(islice(rows, _BATCH_CELLS // max(width, 1) + 1)):
            flat = []
            for number, cells in batch:
                if len(cells) > width or (margin and "".join(cells[:margin]).strip()):
                    raise InputError(
                        f"{path}, row {number} has {len(cells)} cells, outside the table's "
                        f"{len(names)} columns. Correct the row, or name the --delimiter."
                    )
                flat += (cells + [""] * (width - len(cells)))[margin:]
                numbers.append(number)
            check_limits(path, len(numbers), width)
            batches.append(pc.utf8_trim_whitespace(pa.array(flat, pa.string())))
            stored += [isinstance(cell, StoredNumber) for cell in flat] if n_lines is None else []
            bar.update(len(batch))
    if not numbers:
        raise InputError(f"{path} has a header but no rows. Pass a file with data.")
    marks = np.reshape(stored, (len(numbers), -1)) if stored else None
    return TextTable(path, names, np.array(numbers), True, batches, stored=marks)


def _trimmed(lines: Iterable[Line], keeps_empty: bool) -> Iterator[Line]:
    """Drop the empty cells at the end of each row, and blank rows unless they have delimiters."""
    for number, cells in lines:
        is_kept = keeps_empty and len(cells) > 1
        while cells and not cells[-1].strip():
            cells.pop()
        if cells or is_kept:
            yield number, cells


def _indent(cells: Sequence[str]) -> int:
    return next(i for i, cell in enumerate(cells) if cell.strip())
