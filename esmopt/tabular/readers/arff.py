"""Reading Weka's ARFF format. SciPy's reader takes neither strings nor sparse rows."""

import re
from collections.abc import Iterator

import numpy as np

from esmopt.errors import InputError
from esmopt.tabular.readers.declared import declare_dates, declare_levels, declare_weights
from esmopt.tabular.readers.grid import TextTable, collect_rows
from esmopt.tabular.readers.header import Line
from esmopt.tabular.readers.table import ReadOptions
from esmopt.tabular.readers.text import TextFile

_VALUE = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_VALUE}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"(?:^|[,\t])\s*((?:\d+\s+)?(?:{_VALUE})|[^,\t%]*) *(%.*)?")
_LEVELS = re.compile(rf"\{{((?:{_VALUE}|[^}}])*)")
_DATE = re.compile(rf"date\s*({_VALUE}|[^%{{]*)", re.IGNORECASE)
_WEIGHT = re.compile(r"(.*?)[,\s]\s*\{([^{}']*)\}\s*(%.*)?")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


def is_arff(file: TextFile) -> bool:
    """Tell whether the first line that is no comment declares a relation."""
    return next(_statements(file), (0, ""))[1].lower().startswith("@relation")


def read_arff(file: TextFile, options: ReadOptions) -> TextTable:
    """Read the file, with each attribute in its declared type."""
    statements, names, types, weights = _statements(file), [], [], []
    for number, line in statements:
        if line.lower().startswith("@data"):
            break
        if attribute := _ATTRIBUTE.fullmatch(line):
            names.append(name := _unquoted(attribute[1]))
            types.append(attribute[2])
            if attribute[2].lower().startswith("relational"):
                raise InputError(
                    f"{file.path}, row {number}: the attribute {name} is relational, which is not "
                    "supported. Flatten it into plain attributes."
                )
    listed = [_LEVELS.match(kind) for kind in types]
    zeros = [_cells(levels[1])[0] if levels else "0" for levels in listed]

    def rows() -> Iterator[Line]:
        for number, line in statements:
            weighted = _WEIGHT.fullmatch(line) if "}" in line else None
            line = weighted[1].rstrip(", \t") if weighted else line
            cells = _spread(line, zeros) if line[:1] == "{" else _cells(line)
            if len(cells) != len(names):
                raise InputError(
                    f"{file.path}, row {number} does not fit the attributes: it must have one "
                    f"value for each of the {len(names)}. Correct it."
                )
            weights.append(weighted[2] if weighted else "")
            yield number, cells

    table = collect_rows(file.path, names, rows(), 0, file.n_lines, options)
    for column, (kind, levels) in enumerate(zip(types, listed, strict=True)):
        if levels or kind.lower().startswith("string"):
            declare_levels(table, column, _cells(levels[1]) if levels else None)
        if levels:
            table.kinds[column] = "category"
        elif dated := _DATE.match(kind):
            table.kinds[column] = "date"
            if pattern := _unquoted(dated[1]):
                declare_dates(table, column, pattern)
    if any(weights):
        declare_weights(table, np.array(weights, dtype=object))
    return table


def _statements(file: TextFile) -> Iterator[tuple[int, str]]:
    lines = ((number, line.strip()) for number, line in enumerate(file.lines(), 1))
    return ((number, line) for number, line in lines if line and line[0] != "%")


def _cells(line: str) -> list[str]:
    return [_unquoted(match[1]) for match in _CELL.finditer(line)]


def _spread(line: str, zeros: list[str]) -> list[str]:
    """Expand a sparse row, or return nothing if it is malformed."""
    cells = list(zeros)
    for match in _CELL.finditer(line[1:].rpartition("}")[0]):
        index, _, value = match[1].strip().partition(" ")
        if index and not (index.isdecimal() and int(index) < len(cells)):
            return []
        if index:
            cells[int(index)] = _unquoted(value)
    return cells


def _unquoted(text: str) -> str:
    """Return a value without its quotes, or nothing for the ? that marks a missing one."""
    if not re.fullmatch(_VALUE, text := text.strip()):
        return "" if text == "?" else text
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), text[1:-1])
