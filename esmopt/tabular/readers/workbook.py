"""Reading a sheet of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import openpyxl

from esmopt.errors import ESMError, InputError, unknown_name
from esmopt.tabular.encoding.guesses import are_codes, would_merge
from esmopt.tabular.encoding.values import name_key
from esmopt.tabular.readers.declared import declare_levels
from esmopt.tabular.readers.fences import is_fence
from esmopt.tabular.readers.grid import StoredNumber, TextTable, build_table
from esmopt.tabular.readers.header import Line
from esmopt.tabular.readers.merged import filled, find_merges, has_number
from esmopt.tabular.readers.table import ReadOptions, check_growth

_FIRST_ROWS = 50
"""The rows that show whether a sheet has numbers, and where its header is."""


def read_workbook(path: Path, stream: IO[bytes], options: ReadOptions) -> TextTable:
    """Read the named sheet, or the only one that holds numbers."""
    try:
        with zipfile.ZipFile(stream) as archive:
            sizes = [(member.compress_size, member.file_size) for member in archive.infolist()]
            check_growth(path, *map(sum, zip(*sizes, strict=True)))
            has_formulas = _has_formulas(archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                sheet = _choose(path, book, options.sheet)
                if has_formulas:
                    _check_formulas(path, stream, sheet)
                with sheet._get_source() as xml:
                    merges = find_merges(xml)
                rows = filled(sheet.iter_rows(values_only=True), merges, _first_rows(sheet))
                table = build_table(path, _lines(rows), None, ".", options)
    except (ESMError, MemoryError):
        raise
    except Exception as error:  # openpyxl reports damage through many unrelated types
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Unpack it, or save it again."
        ) from error
    for column in range(len(table.names)):
        is_text = table.stored is not None and not table.stored[:, column].any()
        # Whole columns of numbers are often stored as text by accident, so that alone says little.
        if is_text and (are_codes(cells := table.strings(column), False) or would_merge(cells)):
            declare_levels(table, column)
    return table


def _choose(path: Path, book: Any, name: str | None) -> Any:
    sheets = book.worksheets
    for sheet in sheets:
        # Some writers record a wrong extent, which would cut rows off.
        sheet.reset_dimensions()
        if name is not None and name_key(sheet.title) == name_key(name):
            return sheet
    if name is not None:
        raise unknown_name("sheet", name, book.sheetnames)
    tables = [sheet for sheet in sheets if any(map(has_number, _first_rows(sheet)))]
    if len(tables) > 1:
        titles = ", ".join(sheet.title for sheet in tables)
        raise InputError(f"{path} has numbers on several sheets ({titles}). Pick one with --sheet.")
    return (tables or sheets)[0]


def _first_rows(sheet: Any) -> list[Any]:
    return list(sheet.iter_rows(max_row=_FIRST_ROWS, values_only=True))


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for name in archive.namelist():
        with archive.open(name) as member:
            block = b""
            while "worksheets/" in name and len(block := block[-3:] + member.read(2**20)) > 3:
                if b"</f>" in block or b":f>" in block:
                    return True
    return False


def _check_formulas(path: Path, stream: IO[bytes], sheet: Any) -> None:
    """Refuse a formula that no program has worked out yet. It would read as empty."""
    with closing(openpyxl.load_workbook(stream, read_only=True)) as book:
        written = book[sheet.title]
        written.reset_dimensions()
        for values, formulas in zip(sheet.iter_rows(), written.iter_rows(), strict=True):
            for value, formula in zip(values, formulas, strict=True):
                if formula.data_type == "f" and value.value is None and value.data_type == "n":
                    raise InputError(
                        f"{path}: the formula in cell {formula.coordinate} has no stored value. "
                        "Open the workbook in a spreadsheet program and save it."
                    )


def _lines(rows: Iterator[list[Any]]) -> Iterator[Line]:
    """Yield the rows up to the last that has a value, without a pasted Markdown fence."""
    blank: list[Line] = []
    for number, row in enumerate(rows, 1):
        values = [value for value in row if value is not None]
        if len(values) == 1 and is_fence(str(values[0])):
            continue
        if not values:
            blank.append((number, ["", ""]))
            continue
        yield from blank
        blank.clear()
        yield number, [_cell(value) for value in row]


def _cell(value: object) -> str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return "" if value is None else (StoredNumber if is_number else str)(value)
