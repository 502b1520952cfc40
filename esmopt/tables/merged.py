"""Merged cells of a worksheet, whose value the file stores in the first cell alone."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from openpyxl.utils import range_boundaries

_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_BLOCK, _OVERLAP = 2**20, 64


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


def filled(rows: Iterable[Any], merges: list[Merge], has_numbers: bool) -> Iterator[list[Any]]:
    """Give each cell of a merged range the value that the range shows.

    Titles and headers stay as they are. Those are the rows above the first number, and the ranges
    that run across a row with no other value.
    """
    active: list[tuple[Merge, Any]] = []
    is_body, width = not has_numbers, 0
    for number, values in enumerate(rows, 1):
        row = list(values)
        if merges or active:
            width, n_values = max(width, len(row)), sum(value is not None for value in row)
            is_body = is_body or any(isinstance(value, int | float) for value in row)
            is_alone = n_values == 1 and not active
            while merges and merges[-1].top <= number:
                merge = merges.pop()
                is_title = is_alone and merge.right > merge.left
                if is_body and not is_title and merge.left <= len(row):
                    active.append((merge, row[merge.left - 1]))
            for merge, value in active if n_values else ():
                right = min(merge.right, width)
                row += [None] * (right - len(row))
                row[merge.left - 1 : right] = [value] * (right - merge.left + 1)
            active = [(merge, value) for merge, value in active if merge.bottom > number]
        yield row
