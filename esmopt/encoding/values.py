"""A column as its distinct values, which is all that deciding how to read it takes."""

import numbers
import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.encoding.faults import ColumnError

MISSING = ("", "?", "na", "nan", "n/a", "#n/a", "#na", "<na>", "nat", "null")
"""How people write that a cell has no value, in any case."""

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Stray:
    """A cell in which a file's reader found no number, even if it looks like one here."""

    text: str


@dataclass(frozen=True, eq=False)
class Values:
    """`codes` gives each row's place in the trimmed `texts`, or −1 if its cell is missing."""

    name: str
    codes: Integers
    texts: Labels

    @classmethod
    def of(cls, name: str, column: pd.Series, missing: Collection[str]) -> "Values":
        """Collect a column of any type. `missing` holds the user's own words for no value."""
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:
            is_bad = np.array([not pd.api.types.is_hashable(cell) for cell in column])
            text = str(column.iloc[is_bad.argmax()])
            raise ColumnError.at(name, is_bad, text, "is not a single value", "value") from None
        if distinct.dtype == object:
            is_stray = np.array([*(isinstance(value, Stray) for value in distinct), False])[codes]
            if is_stray.any():
                text = distinct[codes[is_stray][0]].text
                raise ColumnError.at(name, is_stray, text, "is not a usable number", "word")
        absent = {*MISSING, *(spell(word).casefold() for word in missing)}
        spelled = (spell(value) for value in distinct.tolist())
        present = [None if text.casefold() in absent else text for text in spelled]
        merged, texts = pd.factorize(np.array(present, object))
        return cls(name, np.append(merged, -1)[codes], np.asarray(texts, dtype=object))

    @cached_property
    def counts(self) -> Integers:
        """The rows of each text."""
        return np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]

    @cached_property
    def numbers(self) -> Floats:
        """Each text as a number, or NaN if it is none. True and false are 1 and 0."""
        plain = (_TRUTH.get(text.lower(), text) for text in self.texts)
        return np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in plain])

    def spread(self, per_text: Floats) -> Floats:
        """Give each row its text's number, and a missing cell NaN."""
        return np.append(per_text, np.nan)[self.codes]

    def refuse(self, is_bad: Mask, problem: str, remedy: str) -> None:
        """Raise for the first row that has one of the marked texts, if there is any."""
        if is_bad.any():
            rows = np.append(is_bad, False)[self.codes]
            raise ColumnError.at(self.name, rows, self.texts[self.codes[rows][0]], problem, remedy)


def spell(value: Any) -> str:
    """Return the text that stands for a value, which is the same for 1, 1.0 and "1"."""
    if isinstance(value, str):
        text = value.strip()
        if _NUMBER.fullmatch(text):
            return text.removesuffix(".0")
        return _TRUTH.get(text.lower(), text)
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return spell(value.decode(errors="replace"))
    return value.isoformat() if isinstance(value, date) else str(value)
