"""Finding the rows that repeat a table's header, as where several exports were joined."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Integers
from esmopt.tabular.encoding.totals import Strings
from esmopt.tabular.encoding.values import name_key

Cells = Callable[[Integers], list[list[str]]]
"""Gives some rows of a table as trimmed text."""

_PROBES = 4
"""The number of columns that are searched for a name, before any row is looked at whole."""

_FOR_A_CHANGE = 3
"""With this many names, a header is still recognised if one of them has changed."""


def keys_of(cells: Iterable[str]) -> list[str]:
    """Return the cells that are not empty, without case and padding."""
    return [key for cell in cells if (key := name_key(cell))]


def changed_names(header: Sequence[str], cells: Sequence[str]) -> list[tuple[str, str]]:
    """Return each name that differs from the cell in its column, with that cell."""
    return [both for both in zip(header, cells, strict=False) if len(set(map(name_key, both))) > 1]


def find_headers(strings: Strings, cells_at: Cells, header: Sequence[str]) -> Integers:
    """Return the rows that hold the header's names in any order, or all but one in their places.

    A column may have its own name as a value, as with tick boxes. Rows of the first kind are data
    if every column's name is also a value in other rows, and those of the second if any is.
    """
    names = Counter(keys_of(header))
    are_words = [bool(key.strip("0123456789.,+-")) for key in names]
    named = [column for column, name in enumerate(header) if name.strip()]
    n_changes = int(len(named) >= _FOR_A_CHANGE and all(are_words))
    # R writes no name above its row names, so a repeat can lack its last cell.
    rows = _with_names(strings, header, (named[:-1] or named)[:_PROBES], n_changes)
    if not (len(rows) and any(are_words)):
        return rows[:0]
    found = cells_at(rows)
    is_whole = np.array([Counter(keys_of(cells)) == names for cells in found])
    is_near = np.array([len(changed_names(header, cells)) == n_changes for cells in found])

    def are_also_values(left_out: Integers) -> Iterator[bool]:
        for column in named:
            yield bool(np.delete(pc.equal(strings(column), header[column].strip()), left_out).any())

    if (is_near > is_whole).any() and not any(are_also_values(rows[is_near | is_whole])):
        return rows[is_near | is_whole]
    rows = rows[is_whole]
    return rows if len(rows) and not all(are_also_values(rows)) else rows[:0]


def _with_names(strings: Strings, header: Sequence[str], columns: list[int], most: int) -> Integers:
    """Return the rows that hold one of the header's names in all but at `most` of the columns."""
    wanted = pa.array({text for name in header for text in (name.strip().lower(), name_key(name))})
    first = strings(columns[0])
    rows, misses = np.arange(len(first)), np.zeros(len(first), dtype=np.int8)
    for whole in chain([first], map(strings, columns[1:])):
        cells = whole if len(whole) == len(rows) else whole.take(rows)
        misses += ~np.asarray(pc.is_in(pc.utf8_lower(cells), wanted.cast(cells.type)))
        if not len(rows := rows[misses <= most]):
            break
        misses = misses[misses <= most]
    return rows


def with_surroundings(
    headers: Integers,
    cells_at: Cells,
    n_rows: int,
    above: Sequence[Sequence[str]],
    below: Sequence[Sequence[str]],
) -> Integers:
    """Add the rows beside each header that are like those `above` and `below` the first one.

    A row of units repeats exactly. A title may differ, but fills as few cells as the first did.
    """
    found = set(headers.tolist())
    for step, firsts in ((-1, above[::-1]), (1, below)):
        rows = headers
        for first in map(keys_of, firsts):
            rows = (rows + step)[(rows + step >= 0) & (rows + step < n_rows)]
            are_alike = [
                (own := keys_of(cells)) == first
                or (step < 0 and len(own) == len(first) <= len(cells) / 2)
                for cells in cells_at(rows)
            ]
            rows = rows[np.array(are_alike, dtype=bool)]
            found.update(rows.tolist())
    return np.array(sorted(found))
