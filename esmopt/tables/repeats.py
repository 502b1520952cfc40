"""Finding the rows that repeat a table's header, as where several exports were joined."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Integers
from esmopt.encoding.totals import Strings
from esmopt.encoding.values import name_key

Cells = Callable[[Integers], list[list[str]]]
"""Gives some rows of a table as trimmed text."""

_PROBES = 3
"""The number of columns that are searched for a name, before any row is looked at whole."""


def keys_of(cells: Iterable[str]) -> list[str]:
    """Return the cells that are not empty, without case and padding."""
    return [key for cell in cells if (key := name_key(cell))]


def find_headers(strings: Strings, cells_at: Cells, header: Sequence[str]) -> Integers:
    """Return the rows that hold exactly the header's names, in any order.

    A column may have its own name as a value, as with tick boxes. Such rows are data if every
    column's name is also a value in other rows.
    """
    names = Counter(keys_of(header))
    wanted = pa.array({text for name in header for text in (name.strip().lower(), name_key(name))})
    named = [column for column, name in enumerate(header) if name.strip()]
    # R writes no name above its row names, so a repeat can lack its last cell.
    rows: Integers | slice = slice(None)
    for column in (named[:-1] or named)[:_PROBES]:
        cells = strings(column) if isinstance(rows, slice) else strings(column).take(rows)
        hits = np.flatnonzero(pc.is_in(pc.utf8_lower(cells), wanted.cast(cells.type)))
        if not len(rows := hits if isinstance(rows, slice) else rows[hits]):
            return rows
    assert not isinstance(rows, slice)
    rows = rows[[Counter(keys_of(cells)) == names for cells in cells_at(rows)]]

    def is_also_a_value(column: int) -> bool:
        return bool(np.delete(pc.equal(strings(column), header[column].strip()), rows).any())

    are_words = any(key.strip("0123456789.,+-") for key in names)
    return rows if len(rows) and are_words and not all(map(is_also_a_value, named)) else rows[:0]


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
