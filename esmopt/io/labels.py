"""Reading a label column, where 1, 1.0 and +1 are one class, and so are Yes and yes."""

import re

import numpy as np
import pandas as pd

from esmopt._typing import Labels
from esmopt.io.table import MISSING, Table, name_key

_WHOLE = re.compile(r"([+-]?(?:0|[1-9]\d{0,17}))(?:[.,]0*)?")
_SCIENTIFIC = re.compile(r"[+-]?\d\.\d+e[+-]\d\d")


def label_key(label: object) -> int | str:
    """Return what two spellings of one label have in common."""
    text = name_key(str(label)).replace("−", "-")
    if _SCIENTIFIC.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else text


def read_labels(table: Table, column: int, classes: Labels | None = None) -> Labels:
    """Return a column as whole numbers, or as strings in their commonest spelling.

    With `classes`, return those instead, and refuse any other label.
    """
    codes, spellings = pd.factorize(table.texts(column))
    counts, keys = np.bincount(codes), [label_key(spelling) for spelling in spellings]

    def refuse(index: int, problem: str) -> Exception:
        return table.cell_error(int(np.argmax(codes == index)), column, problem)

    is_whole = np.array([isinstance(key, int) for key in keys])
    for index, key in enumerate(keys):
        if key in MISSING:
            raise refuse(index, "the label is missing. Fill it in, or delete the row.")
    if classes is not None:
        known = {label_key(label): label for label in classes} | {str(c): c for c in classes}
        for index, key in enumerate(keys):
            if key not in known:
                names = ", ".join(map(str, classes))
                raise refuse(
                    index, f"the model has no label {spellings[index]!r}. It knows {names}."
                )
        own = [
            known.get(spelling, known[key]) for spelling, key in zip(spellings, keys, strict=True)
        ]
        return np.array(own, dtype=classes.dtype)[codes]
    if is_whole.all():
        return np.array(keys)[codes]
    stray = int(np.argmin(is_whole))
    if (
        len(set(np.array(keys, dtype=object)[is_whole])) > 1
        and counts[~is_whole].sum() <= len(codes) // 20
    ):
        hint = table.header_hint(int(np.argmax(codes == stray)))
        raise refuse(stray, f"{spellings[stray]!r} is among numeric labels. Correct it{hint}.")
    commonest = {keys[index]: spellings[index] for index in np.argsort(counts, kind="stable")}
    labels = np.array([commonest[key] for key in keys])[codes]
    if len(commonest) > 2 and np.sum(labels == labels[0]) == 1 and (hint := table.header_hint(0)):
        raise refuse(0, f"{spellings[0]!r} occurs only here. Pass --no-header{hint}.")
    return labels
