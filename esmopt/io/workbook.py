"""Reading a sheet of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from esmopt.errors import ESMError, InputError, unknown_name
from esmopt.io.grid import Line, TextTable, build_table
from esmopt.io.table import ReadOptions, check_limits, name_key


def read_workbook(path: Path, options: ReadOptions) -> TextTable:
    """Read the named sheet, or the only one that holds numbers."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_limits(path, n_bytes=sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                return build_table(
                    path, _rows(_choose(path, book, options.sheet)), None, ".", options
                )
    except (ESMError, MemoryError):
        raise
    except Exception as error:  # openpyxl reports damage through many unrelated types
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Unpack it, or save it again."
        ) from error


def _choose(path: Path, book: Any, name: str | None) -> Any:
    sheets = book.worksheets
    for sheet in sheets:
        # Some writers record a wrong extent, which would cut rows off.
        sheet.reset_dimensions()
        if name is not None and name_key(sheet.title) == name_key(name):
            return sheet
    if name is not None:
        raise unknown_name("sheet", name, book.sheetnames)
    tables = [sheet for sheet in sheets if _has_numbers(sheet)]
    if len(tables) > 1:
        titles = ", ".join(sheet.title for sheet in tables)
        raise InputError(f"{path} has numbers on several sheets ({titles}). Pick one with --sheet.")
    return (tables or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=50, values_only=True)
    return any(isinstance(value, int | float) for row in rows for value in row)


def _rows(sheet: Any) -> Iterator[Line]:
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, ["" if value is None else str(value) for value in row]
