"""Guessing which column of a training file is the ID, and which has the labels."""

from collections.abc import Collection

import numpy as np
import pyarrow.compute as pc

from esmopt.errors import InputError
from esmopt.tabular.encoding.guesses import is_counter
from esmopt.tabular.encoding.labels import label_key
from esmopt.tabular.readers.libsvm import SparseTable
from esmopt.tabular.readers.table import Table

_LABEL_NAMES = ("label", "class", "target")
_MAX_GUESSED_CLASSES = 20


def guess_id(table: Table, taken: Collection[int]) -> int | None:
    """Return the column that only names or numbers the rows, if any, and add a note about it."""
    if isinstance(table, SparseTable) or len(table.names) < 3:
        return None
    for column, name in enumerate(table.names[:-1][:50]):
        is_index = column == 0 and table.has_index
        if column not in taken and (is_index or _counts_rows(table, column)):
            why = "it is the file's index" if is_index else "it numbers the rows"
            table.notes.append(
                f"Took column {column + 1} ({name}) as the ID: {why}. "
                f"To learn from it, pass --numeric {column + 1}."
            )
            return column
    return None


def _counts_rows(table: Table, column: int) -> bool:
    # Writing stored numbers as text, only to refuse them, would take most of a read.
    name, typed = table.names[column], table.typed(column)
    if typed is not None and typed.dtype.kind == "f" and not is_counter(name, typed.to_numpy()):
        return False
    if column in table.formats or table.kinds.get(column) == "category":
        return False
    cells = table.strings(column)
    if not pc.all(pc.match_substring_regex(cells, r"^\d{1,15}(\.0+)?$")).as_py():
        return False
    return is_counter(name, cells.cast("float64").to_numpy())


_MOSTLY_CODED = 0.5
"""Exclusive flags are a one-hot code if they cover this share of the rows. One level may be left
out."""


def guess_label(table: Table, remaining: list[int]) -> int:
    """Return the column named label, class or target, or else the last if it looks like labels."""
    named = [column for column in table.find_all(_LABEL_NAMES) if column in remaining]
    if len(named) > 1:
        names = " and ".join(table.names[column] for column in named if column is not None)
        raise InputError(f"{table.path}: both {names} could be the label. Pick one with --label.")
    if named and named[0] is not None:
        return named[0]
    distinct = set(table.texts(remaining[-1]))
    n_labels = len(set(map(label_key, distinct)))
    if len(distinct) == 1 or n_labels > min(_MAX_GUESSED_CLASSES, max(len(table.lines) // 2, 3)):
        binary = [table.names[c] for c in remaining[:200] if len(set(table.texts(c))) == 2]
        example = f", as in --label {binary[0]!r}" if binary else " with --label"
        problem = "is constant" if len(distinct) == 1 else f"has {n_labels:,} different values"
        raise InputError(
            f"{table.path}: the last column, {table.names[remaining[-1]]}, {problem} and does not "
            f"look like labels. Name the label column{example}."
        )
    if n_others := _earlier_indicators(table, remaining):
        table.notes.append(
            f"The last column, {table.names[remaining[-1]]}, is taken as the label. But it and the "
            f"{n_others} before it look like the indicators of one category, which give it away. "
            "If the label is another column, name it with --label, as in --label 1."
        )
    return remaining[-1]


def _earlier_indicators(table: Table, columns: list[int]) -> int:
    """Count the columns before the last that form a one-hot code with it. It is 0 if none do."""
    totals, count = np.zeros(len(table.lines)), 0
    for column in columns[: -_MAX_GUESSED_CLASSES - 1 : -1]:
        words = np.char.lower(table.texts(column).astype(str))
        is_one = np.isin(words, ("1", "1.0", "true"))
        if (
            not (is_one | np.isin(words, ("0", "0.0", "false"))).all()
            or (totals + is_one).max() > 1
        ):
            break
        totals, count = totals + is_one, count + 1
    return count - 1 if count > 1 and np.mean(totals) >= _MOSTLY_CODED else 0
