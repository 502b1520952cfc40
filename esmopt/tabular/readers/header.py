"""Finding where a table starts in rows of text cells, and whether it has a header."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from esmopt.errors import InputError
from esmopt.tabular.encoding.dates import match_date, match_time
from esmopt.tabular.encoding.durations import match_duration
from esmopt.tabular.encoding.numbers import SPACES
from esmopt.tabular.encoding.values import MISSING, name_key
from esmopt.tabular.readers.repeats import keys_of
from esmopt.tabular.readers.table import ReadOptions

Line = tuple[int, list[str]]
"""A row's number in its file, and its cells."""


_FIGURES = re.compile(
    rf"[+\-−]?[.,]?\d([\d.,]|[{SPACES}](?=\d{{3}}(?!\d)))*(e[+-]?\d+)?|nan|true|false",
    re.IGNORECASE,
)

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–—#]|\S*[/%°€$£²³]\S*|[kcmµμnM]?(m|g|l|L|s|V|A|W|J|N|Pa|Hz)[23]?"
    r"|mmHg|ppm|bar|min|sec|hours?|days?|years?|yrs?|deg\w*|ft|in|lbs?|EUR|USD|GBP"
)

_FEWEST_ROWS = 2
"""In a table without numbers, copies of a header have at least this many rows between them."""


class Top(NamedTuple):
    """The index of the header in a sample, if there is one, and that of the first row of data."""

    header: int | None
    data: int


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is made of figures, as data is and a name is not."""
    return _FIGURES.fullmatch(cell.strip()) is not None


def usual_width(rows: Sequence[Line]) -> int:
    """Return the commonest number of cells."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def find_top(path: Path, sample: list[Line], options: ReadOptions) -> Top:
    """Find the header and the first row of data, and so any title and row of units.

    A header is recognised by having words above columns of numbers.
    """
    width, known = usual_width(sample), set(map(name_key, options.known_names))
    later = [cells for _, cells in sample[len(sample) // 2 :]]
    # Each column of numbers, dates or times, with the test of its cells.
    tests = match_duration, match_time, match_date, looks_numeric
    numeric = {c: test for test in tests for c in range(width) if _mostly(test, later, c)}

    def count_numbers(cells: list[str]) -> int:
        return sum(bool(test(cells[c].strip())) for c, test in numeric.items() if c < len(cells))

    def is_header(cells: list[str]) -> bool:
        named = [name_key(cell) for cell in cells if cell.strip()]
        if known and known <= set(named):
            return True
        counting = len(cells) > 3 and cells[:-1] == list(map(str, range(len(cells) - 1)))
        odd = [
            cells[c] for c, test in numeric.items() if c < len(cells) and not test(cells[c].strip())
        ]
        words = sum(name_key(cell) not in MISSING for cell in odd)
        return len(named) > width / 2 and (counting or words > count_numbers(cells))

    def is_units(cells: list[str]) -> bool:
        words = [word for c in numeric if c < len(cells) and (word := cells[c].strip())]
        is_short = len(cells) < width and not is_header(cells)
        has_word = any(name_key(word) not in MISSING for word in words)
        are_units = is_short or all(map(_UNIT.fullmatch, words))
        return has_word and are_units and not count_numbers(cells)

    def is_data(cells: list[str]) -> bool:
        full = len(cells) >= width or (len(cells) > width / 2 and count_numbers(cells) > 1)
        return bool(numeric) and full and not is_header(cells)

    if options.header is False:
        return Top(None, 0)
    if (first := next((i for i, (_, c) in enumerate(sample) if is_data(c)), None)) is None:
        top = next(i for i, (_, cells) in enumerate(sample) if len(cells) > width / 2)
        is_unlike_rest = not (numeric or _recurs(sample[top:]))
        has_header = options.header or is_header(sample[top][1]) or is_unlike_rest
        return Top(top, top + 1) if has_header else Top(None, top)
    headers = [
        i for i in range(first) if is_header(sample[i][1]) and len(sample[i][1]) >= width - 1
    ]
    for header in headers[-2:]:
        is_named = known and known <= set(map(name_key, sample[header + 1][1]))
        if is_units(sample[header + 1][1]) and not is_named and header + 2 < len(sample):
            return Top(header, header + 2)
    if not headers:
        _check_skipped(path, sample[:first], width)
        return Top(first, first + 1) if options.header else Top(None, first)
    upper, lower = (sample[i] for i in [headers[0], *headers][-2:])
    if len(upper[1]) == len(lower[1]) and keys_of(upper[1]) != keys_of(lower[1]):
        raise InputError(
            f"{path}: rows {upper[0]} and {lower[0]} both look like a header. "
            "Delete one, or pass --skip-rows to skip the first."
        )
    # A shorter row of words under the header gives the units.
    return Top(headers[-2] if len(upper[1]) > len(lower[1]) else headers[-1], headers[-1] + 1)


def _mostly(test: Callable[[str], object], rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row)]
    cells = [cell for cell in cells if name_key(cell) not in MISSING]
    return 2 * sum(bool(test(cell.strip())) for cell in cells) > len(cells)


def _recurs(rows: list[Line]) -> bool:
    """Tell whether most cells of the first row come again in their columns, as names would not."""
    (_, first), *others = rows
    # Joined exports repeat the whole header, but only now and then.
    copies = [n for n, (_, cells) in enumerate(rows) if keys_of(cells) == keys_of(first)]
    if len(first) > 1 and all(later - n > _FEWEST_ROWS for n, later in pairwise(copies)):
        others = [row for n, row in enumerate(rows) if n not in copies]
    found = [any(cells[c : c + 1] == [cell] for _, cells in others) for c, cell in enumerate(first)]
    return 2 * sum(found) > len(found)


def _check_skipped(path: Path, rows: list[Line], width: int) -> None:
    for number, cells in rows:
        if 2 * sum(map(looks_numeric, cells)) >= sum(bool(cell.strip()) for cell in cells):
            raise InputError(
                f"{path}, row {number} has {len(cells)} cells where the others have {width}. "
                f"If it is not data, pass --skip-rows {number}."
            )
