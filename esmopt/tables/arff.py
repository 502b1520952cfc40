"""Reading Weka's ARFF format. SciPy's reader takes neither strings nor sparse rows."""

import re
from collections.abc import Iterator

from esmopt.errors import InputError
from esmopt.tables.grid import TextTable, collect_rows
from esmopt.tables.header import Line
from esmopt.tables.table import ReadOptions
from esmopt.tables.text import TextFile

_VALUE = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_VALUE}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"(?:^|[,\t])\s*((?:\d+\s+)?(?:{_VALUE})|[^,\t%]*) *(%.*)?")
_DATE = re.compile(r"""(?i:date)[ "']*([dM])""")
_DATE_ORDERS = {"d": "day-first", "M": "month-first"}


def is_arff(file: TextFile) -> bool:
    """Tell whether the first line that is no comment declares a relation."""
    return next(_statements(file), (0, ""))[1].lower().startswith("@relation")


def read_arff(file: TextFile, options: ReadOptions) -> TextTable:
    """Read the file. A nominal attribute is a category, also where its values are numbers."""
    statements, names, zeros, kinds = _statements(file), [], [], {}
    for number, line in statements:
        if line.lower().startswith("@data"):
            break
        if attribute := _ATTRIBUTE.fullmatch(line):
            name, kind = _unquoted(attribute[1]), attribute[2]
            if kind.lower().startswith("relational"):
                raise InputError(f"{file.path}, row {number}: {name} nests a table. Flatten it.")
            names.append(name)
            zeros.append(_cells(kind[1:].rpartition("}")[0])[0] if kind[0] == "{" else "0")
            if kind[0] == "{":
                kinds[name] = "category"
            elif dated := _DATE.match(kind):
                kinds[name] = _DATE_ORDERS[dated[1]]

    def rows() -> Iterator[Line]:
        for number, line in statements:
            cells = _spread(line, zeros) if line[0] == "{" else _cells(line)
            if len(cells) != len(names):
                raise InputError(
                    f"{file.path}, row {number} does not fit the attributes. Correct it."
                )
            yield number, cells

    table = collect_rows(file.path, names, rows(), 0, file.n_lines, options)
    table.usual_decimal, table.declared = ".", kinds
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
    text = text.strip()
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if re.fullmatch(_VALUE, text) else text
