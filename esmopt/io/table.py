"""What every reader returns, the options that it takes, and the limits that it keeps."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from tqdm import tqdm

from esmopt._typing import Floats, Integers, Labels
from esmopt.checks import MAX_MAGNITUDE, check_cells
from esmopt.errors import InputError, TooLargeError, unknown_name

MAX_ROWS = 20_000_000
MAX_COLUMNS = 100_000
MAX_FILE_BYTES = 8 * 2**30

MISSING = ("", "?", "nan", "n/a", "#n/a", "null")
"""How people write that a cell has no value."""


@dataclass(frozen=True)
class ReadOptions:
    """What to assume of a file. None means to detect it."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    known_names: Sequence[str] = ()
    progress: bool = False

    def bar(self, what: str, total: int | None) -> tqdm:
        """Return a progress bar over rows, which appears only if the work takes a while."""
        return tqdm(
            desc=what, total=total, unit=" rows", delay=2, leave=False, disable=not self.progress
        )


@dataclass
class Table:
    """Named columns of a file. `lines` holds each row's number there, as its owner would count.

    `header_guessed` is set where the first row was taken for data without the user's word.
    `notes` tells the user what the reader left out.
    """

    path: Path
    names: list[str]
    lines: Integers
    has_header: bool
    header_guessed: bool = field(default=False, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)

    def texts(self, column: int) -> Labels:
        """Return a column as trimmed strings."""
        raise NotImplementedError

    def numbers(self, columns: Sequence[int]) -> Floats:
        """Return columns as finite numbers, or report the first cell that is none."""
        values = self._parse(columns)
        if not -MAX_MAGNITUDE < values.min() <= values.max() < MAX_MAGNITUDE:
            unusable = ~(np.abs(values) < MAX_MAGNITUDE)
            row, index = divmod(int(unusable.argmax()), len(columns))
            text, count = self.texts(columns[index])[row], unusable.sum()
            problem = f"{text[:40]!r} is not a usable number" if text else "the cell is empty"
            more = f" ({count:,} cells in all)" if count > 1 else ""
            raise self.cell_error(
                row,
                columns[index],
                f"{problem}{more}. Correct it{self.header_hint(row)}, "
                "or fit without the column by --drop or --id.",
            )
        return values

    def _parse(self, columns: Sequence[int]) -> Floats:
        """Return columns as numbers, with NaN for any cell that is none."""
        raise NotImplementedError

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

    def cell_error(self, row: int, column: int, problem: str) -> InputError:
        """Build an error that points at a cell."""
        place = f"row {self.lines[row]}, column {column + 1} ({self.names[column]})"
        return InputError(f"{self.path}, {place}: {problem}")


def name_key(name: str) -> str:
    """Return what is left of a name or a label once case and padding are ignored."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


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
