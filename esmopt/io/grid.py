"""Finding the table in rows of text cells, from a delimited file or a worksheet."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Floats, Labels
from esmopt.errors import InputError
from esmopt.io.numbers import AmbiguousMarkError, decimal_mark, looks_numeric, parse_numbers
from esmopt.io.table import MISSING, ReadOptions, Table, check_limits, default_names, name_key

Line = tuple[int, list[str]]
"""A row's number in its file, and its cells."""

SAMPLE_ROWS = 60

_BATCH_CELLS = 400_000


@dataclass
class TextTable(Table):
    """Trimmed cells in row-major batches."""

    batches: list[pa.Array]
    decimal: str | None
    usual_decimal: str | None

    def texts(self, column: int) -> Labels:
        return np.concatenate([b.to_numpy(zero_copy_only=False) for b in self._cells([column])])

    def _parse(self, columns: Sequence[int]) -> Floats:
        try:
            mark = self.decimal or decimal_mark(self._cells(columns), self.usual_decimal)
        except AmbiguousMarkError as error:
            raise InputError(
                f"{self.path}: in numbers such as {error}, the mark could be a decimal one or "
                "separate thousands. Name the decimal mark with --decimal . or --decimal ,"
            ) from error
        values, filled = np.empty(len(self.lines) * len(columns)), 0
        for cells in self._cells(columns):
            values[filled : filled + len(cells)] = parse_numbers(cells, mark)
            filled += len(cells)
        return values.reshape(-1, len(columns))

    def _cells(self, columns: Sequence[int]) -> Iterator[pa.Array]:
        for batch in self.batches:
            yield batch.take(
                np.add.outer(np.arange(0, len(batch), len(self.names)), columns).ravel()
            )


def build_table(
    path: Path,
    lines: Iterable[Line],
    n_lines: int | None,
    usual_decimal: str | None,
    options: ReadOptions,
) -> TextTable:
    """Skip blank rows and a title, find the header, and collect the rest."""
    rows = ((n, cells) for n, cells in lines if n > options.skip_rows and _trim(cells))
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path} has no rows. Pass a file with data.")
    check_limits(path, n_lines or 0, _usual_width(sample))
    top, has_header = _find_top(path, sample, options)
    notes = [
        f"Skipped row {n} above the table: {' '.join(cells)[:60]}" for n, cells in sample[:top]
    ]
    body = sample[top + has_header :]
    if not body:
        raise InputError(f"{path} has a header but no rows. Pass a file with data.")
    header = [cell.strip() for cell in sample[top][1]] if has_header else []
    width = len(header) or _usual_width(body)
    # A sheet's table may start some columns in.
    margin = min(
        next(i for i, cell in enumerate(cells) if cell.strip()) for _, cells in sample[top:]
    )
    names = default_names(range(1, width - margin + 1))
    names = [own or name for own, name in zip(header[margin:], names, strict=False)] or names

    numbers, batches, remaining = [], [], chain(body, rows)
    with options.bar("reading", n_lines) as bar:
        while batch := list(islice(remaining, _BATCH_CELLS // width + 1)):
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
            bar.update(len(batch))
    return TextTable(
        path,
        names,
        np.array(numbers),
        has_header,
        batches,
        options.decimal,
        usual_decimal,
        notes=notes,
        header_guessed=not has_header and options.header is None,
    )


def _trim(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row, in place."""
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _usual_width(rows: Sequence[Line]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _find_top(path: Path, sample: list[Line], options: ReadOptions) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether that row is a header."""
    width, known = _usual_width(sample), set(map(name_key, options.known_names))
    later = [cells for _, cells in sample[len(sample) // 2 :]]
    numeric = [
        column
        for column in range(width)
        if 2 * sum(column < len(c) and looks_numeric(c[column]) for c in later) > len(later)
    ]

    def count_numbers(cells: list[str]) -> int:
        return sum(column < len(cells) and looks_numeric(cells[column]) for column in numeric)

    def is_header(cells: list[str]) -> bool:
        named = [name_key(cell) for cell in cells if cell.strip()]
        if known and known <= set(named):
            return True
        counting = len(cells) > 3 and cells[:-1] == list(map(str, range(len(cells) - 1)))
        odd = [cells[c] for c in numeric if c < len(cells) and not looks_numeric(cells[c])]
        words = sum(name_key(cell) not in (*MISSING, "na") for cell in odd)
        return len(named) > width / 2 and (counting or words > count_numbers(cells))

    def is_data(cells: list[str]) -> bool:
        full = len(cells) >= width or (len(cells) > width / 2 and count_numbers(cells) > 1)
        return bool(numeric) and full and not is_header(cells)

    first = next((i for i, (_, c) in enumerate(sample) if is_data(c)), None)
    if options.header is False or first is None:
        return 0, options.header is not False and (
            bool(options.header) or not numeric or is_header(sample[0][1])
        )
    headers = [
        i for i in range(first) if is_header(sample[i][1]) and len(sample[i][1]) >= width - 1
    ]
    top = headers[-1] if headers else first
    if len(headers) > 1 and len(sample[headers[-2]][1]) == len(sample[top][1]):
        raise InputError(
            f"{path}: rows {sample[headers[-2]][0]} and {sample[top][0]} both look like a header. "
            "Delete one, or pass --skip-rows to skip the first."
        )
    for number, cells in [] if headers else sample[:first]:
        if 2 * sum(map(looks_numeric, cells)) >= sum(bool(cell.strip()) for cell in cells):
            raise InputError(
                f"{path}, row {number} has {len(cells)} cells where the others have {width}. "
                f"If it is not data, pass --skip-rows {number}."
            )
    return top, bool(headers or options.header)
