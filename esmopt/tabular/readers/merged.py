"""Merged cells of a worksheet, whose value the file stores in the first cell alone."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from openpyxl.utils import range_boundaries

_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_BLOCK = 2**20
"""The bytes of a sheet that are read at a time."""

_OVERLAP = 64
"""The bytes that two blocks share, so that no tag is cut in two."""


class Merge(NamedTuple):
    """A range of cells, counted from 1, with both ends included."""

    left: int
    top: int
    right: int
    bottom: int


def find_merges(xml: IO[bytes]) -> list[Merge]:
    """Return a sheet's merged ranges, the lowest first. openpyxl's streaming reader skips them."""
    found, block = set(), b""
    while more := xml.read(_BLOCK):
        block = block[-_OVERLAP:] + more
        found |= {match[1] for match in _MERGE.finditer(block) if match.end() < len(block)}
    merges = [Merge(*range_boundaries(text.decode())) for text in found]
    return sorted(merges, key=lambda merge: -merge.top)


def has_number(row: Iterable[Any]) -> bool:
    """Tell whether a row has a numeric cell."""
    return any(isinstance(value, int | float) for value in row)


def filled(rows: Iterable[Any], merges: list[Merge], first_rows: list[Any]) -> Iterator[list[Any]]:
    """Give each cell of a merged range the value that the range shows.

    Titles and headers stay as they are. The header is the fullest of the `first_rows` above the
    first number, and a range is data if it starts below that or reaches the number. A title is a
    range that runs across a row with no other value.
    """
    numbered = next((n for n, row in enumerate(first_rows, 1) if has_number(row)), 1)
    counts = [sum(value is not None for value in row) for row in first_rows[: numbered - 1]]
    header = counts.index(max(counts)) + 1 if counts else 0
    active: list[tuple[Merge, Any]] = []
    width = 0
    for number, values in enumerate(rows, 1):
        row = list(values)
        if merges or active:
            width, n_values = max(width, len(row)), sum(value is not None for value in row)
            is_alone = n_values == 1 and not active
            while merges and merges[-1].top <= number:
                merge = merges.pop()
                is_title = is_alone and merge.right > merge.left
                is_body = merge.top > header or merge.bottom >= numbered
                if is_body and not is_title and merge.left <= len(row):
                    active.append((merge, row[merge.left - 1]))
            for merge, value in active if n_values else ():
                right = min(merge.right, width)
                row += [None] * (right - len(row))
                row[merge.left - 1 : right] = [value] * (right - merge.left + 1)
            active = [(merge, value) for merge, value in active if merge.bottom > number]
        yield row
