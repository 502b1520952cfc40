"""Reading a label column, in which the spellings of one label are one class."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from esmopt._typing import Integers, Labels, Mask
from esmopt.tabular.encoding.labels import is_code, label_key
from esmopt.tabular.encoding.values import MISSING, name_key
from esmopt.tabular.readers.table import Table


def find_labelled(table: Table, column: int, words: Sequence[str], may_drop: bool) -> Mask:
    """Tell which rows have a label. Unless they `may_drop`, any other row is an error."""
    codes, spellings = pd.factorize(table.texts(column))
    # Na and Nat may be a class, as sodium or a name.
    absent, typed = {*map(name_key, words)}, table.typed(column)
    is_declared = typed is not None and typed.dtype == "category"
    absent |= set() if is_declared else {*MISSING}
    are_absent = [name_key(text) in absent and text not in ("Na", "Nat") for text in spellings]
    is_absent = np.array(are_absent)[codes] | (spellings == "")[codes]
    if typed is not None:
        is_absent |= typed.isna().to_numpy()
    if is_absent.all() or (is_absent.any() and not may_drop):
        others = ", ".join(map(str, table.lines[is_absent][1:6]))
        more = f", also in row {others} ({is_absent.sum():,} in all)" if others else ""
        fix = "Name another --label" if is_absent.all() else "Fill it in, or pass --drop-unlabelled"
        problem = f"the label is missing{more}. {fix}."
        raise table.cell_error(int(is_absent.argmax()), column, problem)
    return ~is_absent


def read_labels(table: Table, column: int, rows: Mask) -> Labels:
    """Return some rows' labels as whole numbers, or as strings in their commonest spelling."""
    codes, spellings = pd.factorize(table.texts(column)[rows])
    counts = np.bincount(codes)
    keys, firsts = _keys(spellings, counts), _first_rows(rows, codes)
    is_whole = np.array([isinstance(key, int) for key in keys])
    if is_whole.all():
        return np.array(keys)[codes]
    n_numbers = len({key for key in keys if isinstance(key, int)})
    if n_numbers > 1 and counts[~is_whole].sum() <= len(codes) // 20:
        stray = int(np.argmin(is_whole))
        hint = table.header_hint(firsts[stray])
        problem = f"{spellings[stray]!r} is among numeric labels. Correct it{hint}."
        raise table.cell_error(firsts[stray], column, problem)

    commonest = {keys[index]: spellings[index] for index in np.argsort(counts, kind="stable")}
    for key, spelling in zip(keys, spellings, strict=True):
        if spelling != commonest[key]:
            table.notes.append(f"Took the label {spelling!r} for {commonest[key]!r}.")
    labels = np.array([commonest[key] for key in keys])[codes]
    if len(commonest) > 2 and np.sum(labels == labels[0]) == 1 and (hint := table.header_hint(0)):
        problem = f"{spellings[0]!r} occurs only here. Pass --no-header{hint}."
        raise table.cell_error(firsts[0], column, problem)
    return labels


def match_labels(table: Table, column: int, rows: Mask, classes: Labels) -> Labels:
    """Return some rows' labels as a model's `classes`, and refuse any other."""
    codes, spellings = pd.factorize(table.texts(column)[rows])
    known = {label_key(label): label for label in classes} | {str(c): c for c in classes}
    own = [known.get(spelling, known.get(label_key(spelling))) for spelling in spellings]
    for row, spelling, label in zip(_first_rows(rows, codes), spellings, own, strict=True):
        if label is None:
            names = ", ".join(map(str, classes))
            problem = f"the model has no label {spelling!r}. Correct it to one of {names}."
            raise table.cell_error(row, column, problem)
    return np.array(own, dtype=classes.dtype)[codes]


def _first_rows(rows: Mask, codes: Integers) -> list[int]:
    """Return the table's first row with each spelling."""
    return np.flatnonzero(rows)[np.unique(codes, return_index=True)[1]].tolist()


def _keys(spellings: Labels, counts: Integers) -> list[int | str]:
    """Return the labels' keys, with case kept where it tells classes apart, as in AA, Aa and aa."""
    merged = np.array([label_key(spelling) for spelling in spellings], dtype=object)
    keys, is_single = merged.tolist(), len(set(merged)) == 1
    for index, key in enumerate(merged):
        if is_code(key) or (is_single and isinstance(key, str)):
            commonest = np.argmax(counts * (merged == key))
            is_slip = not is_single and counts[index] <= counts[commonest] / 10
            keys[index] = spellings[commonest if is_slip else index]
    return keys
