"""The table that every reader returns, the readers' options, and their size limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from tqdm import tqdm

from esmopt._support.checks import check_cells
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.errors import InputError, TooLargeError, a_few, unknown_name
from esmopt.tabular.encoding.totals import LAST_ROWS, Strings, find_totals
from esmopt.tabular.encoding.values import name_key
from esmopt.tabular.readers.repeats import changed_names, find_headers, keys_of, with_surroundings

MAX_ROWS = 20_000_000
MAX_COLUMNS = 100_000
MAX_FILE_BYTES = 8 * 2**30

MAX_GROWTH = 100
"""A compressed file may unpack to this many times its size. Real tables grow about tenfold."""

FREE_BYTES = 256 * 2**20
"""It may always unpack to this many bytes."""

INDEX_NAME = "row"
"""The name of a first column that has none."""


@dataclass(frozen=True)
class ReadOptions:
    """What to assume of a file. None means to detect it."""

    delimiter: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    known_names: Sequence[str] = ()
    progress: bool = False
    keeps_empty: bool = False

    def bar(self, what: str, total: int | None) -> tqdm:
        """Return a progress bar over rows, which appears only if the work takes a while."""
        return tqdm(
            desc=what, total=total, unit=" rows", delay=2, leave=False, disable=not self.progress
        )


@dataclass
class Table:
    """The named columns of a file. `lines` holds each row's number in that file, from 1.

    `header_guessed` is True if the reader decided by itself that there is no header. `notes` tells
    the user what the reader left out. `has_index` is True if the first column only names the rows.

    The other fields hold what the file declares: the `kinds` and `roles` of some columns, the typed
    `values` of some columns, the `formats` of its dates, and its rows' `weights`.
    """

    path: Path
    names: list[str]
    lines: Integers
    has_header: bool
    header_guessed: bool = field(default=False, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)
    has_index: bool = field(default=False, kw_only=True)
    usual_decimal: str | None = field(default=".", kw_only=True)
    kinds: dict[int, str] = field(default_factory=dict, kw_only=True)
    roles: dict[int, str] = field(default_factory=dict, kw_only=True)
    values: dict[int, pd.Series] = field(default_factory=dict, kw_only=True)
    formats: dict[int, str] = field(default_factory=dict, kw_only=True)
    weights: Floats | None = field(default=None, kw_only=True)

    def strings(self, column: int) -> pa.ChunkedArray:
        """Return a column as trimmed strings."""
        raise NotImplementedError

    def texts(self, column: int) -> Labels:
        """Return :meth:`strings` as a NumPy array."""
        return self.strings(column).to_numpy()

    def typed(self, column: int) -> pd.Series | None:
        """Return a column that the file holds as other than text, or else None."""
        return self.values.get(column)

    def stored_numbers(self, column: int) -> Mask | None:
        """Tell which cells of a text column the file holds as numbers, if it can."""
        return None

    def keep(self, rows: Mask) -> None:
        """Drop all other rows, before any column is declared. A subclass drops their cells."""
        self.lines = self.lines[rows]

    def cells_at(self, rows: Integers) -> list[list[str]]:
        """Return the cells of some rows, as :meth:`strings` has them."""
        raise NotImplementedError

    def skip_strays(
        self,
        header: Sequence[str],
        above: Sequence[Sequence[str]] = (),
        below: Sequence[Sequence[str]] = (),
    ) -> None:
        """Drop repeats of the header and of the rows around it, and totals, each with a note.

        `header` has a cell for each column, or is empty if the file has none.
        """
        is_top, is_total = np.zeros((2, n_rows := len(self.lines)), dtype=bool)
        if any(map(str.strip, header)) and len(rows := self._headers(header)):
            is_top[with_surroundings(rows, self.cells_at, n_rows, above, below)] = True
        # Each of the joined tables may end in its own totals.
        edges = np.flatnonzero(np.diff(np.r_[True, is_top, True])).reshape(-1, 2)
        strings = cache(self.strings) if len(edges) > 1 else self.strings
        if is_top.all():
            raise InputError(f"{self.path} has a header but no rows. Pass a file with data.")
        for start, end in edges:
            tails = self.cells_at(np.arange(max(start, end - LAST_ROWS - 1), end))
            own = partial(_part, strings, start, end)
            is_total[start:end] = find_totals(own, end - start, tails)
        self._skip(is_top, "repeats the top of the table")
        self._skip(is_total[~is_top], "sums up other rows")

    def _headers(self, header: Sequence[str]) -> Integers:
        rows = find_headers(self.strings, self.cells_at, header)
        for row, cells in zip(rows, self.cells_at(rows), strict=True):
            changes = changed_names(header, cells)
            if keys_of(cells) == keys_of(header) or len(keys_of(chain(*changes))) == 1:
                continue  # at most one column lacks its name, here or in the header
            fault = "the columns in another order"
            if len(changes) == 1:
                fault = f"{changes[0][1]!r} in place of {changes[0][0]!r}"
            raise InputError(
                f"{self.path}, row {self.lines[row]} repeats the header with {fault}. Give the "
                "joined tables the same header, or pass them separately."
            )
        return rows

    def _skip(self, rows: Mask, reason: str) -> None:
        if rows.any():
            self.note_skipped(self.lines[rows].tolist(), f"{reason}, and is not data")
            self.keep(~rows)

    def note_skipped(self, lines: Sequence[int], reason: str) -> None:
        """Note that some lines of the file were skipped. `reason` describes one of them."""
        listed = a_few(list(map(str, lines)))
        subject = f"row {listed}: it" if len(lines) == 1 else f"rows {listed}: each"
        self.notes.append(f"Skipped {subject} {reason}.")

    def find(self, name: str) -> int | None:
        """Return the column of that name, ignoring case and padding unless they tell two apart."""
        return self.find_all([name])[0]

    def find_all(self, names: Sequence[str]) -> list[int | None]:
        """Return :meth:`find` of each name."""
        by_key: dict[str, list[int]] = {}
        for column, own in enumerate(self.names):
            by_key.setdefault(name_key(own), []).append(column)
        found = []
        for name in names:
            alike = by_key.get(name_key(name), [])
            matches = [column for column in alike if self.names[column] == name] or alike
            if len(matches) > 1:
                raise InputError(
                    f"{self.path}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                    f"{name!r}. Rename one."
                )
            found.append(matches[0] if matches else None)
        return found

    def select(self, name: str) -> int:
        """Return the column that a user means by a name, or by a number from 1."""
        column = self.find(name)
        if column is None and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if column is None:
            raise InputError(f"{self.path}: {unknown_name('column', name, self.names)}")
        return column

    def header_hint(self, row: int) -> str:
        """Suggest --header if an odd cell is in a first row that was taken for data."""
        suspect = row == 0 and self.header_guessed
        return ", or pass --header if this row names the columns" if suspect else ""

    def place(self, row: int, column: int) -> str:
        """Describe a cell's position, for a message."""
        return f"{self.path}, row {self.lines[row]}, column {column + 1} ({self.names[column]})"

    def cell_error(self, row: int, column: int, problem: str) -> InputError:
        """Build an error that points at a cell."""
        return InputError(f"{self.place(row, column)}: {problem}")


def _part(strings: Strings, start: int, end: int, column: int) -> pa.ChunkedArray:
    return strings(column)[start:end]


def default_names(indices: Sequence[int]) -> list[str]:
    """Name the columns of a file that has no header."""
    return [f"x{index}" for index in indices]


def check_limits(path: Path, n_rows: int = 0, n_columns: int = 0, n_bytes: int = 0) -> None:
    """Refuse a file that is past a limit."""
    limits = [
        (n_bytes, MAX_FILE_BYTES, "bytes"),
        (n_rows, MAX_ROWS, "rows"),
        (n_columns, MAX_COLUMNS, "columns"),
    ]
    for count, limit, what in limits:
        if count > limit:
            raise TooLargeError(
                f"{path} has at least {count:,} {what}, past the limit of {limit:,}. "
                "Split the file, or use a sample of it."
            )
    check_cells(n_rows, n_columns, str(path))


def check_growth(path: Path, packed: int, unpacked: int) -> None:
    """Refuse a file that unpacks to far more than any table does."""
    check_limits(path, n_bytes=unpacked)
    if unpacked > max(FREE_BYTES, MAX_GROWTH * packed):
        raise TooLargeError(
            f"{path} unpacks to at least {unpacked:,} bytes from {packed:,}, past the limit of "
            f"{MAX_GROWTH} times its size. If it really is a table, unpack it or save it as CSV."
        )
