"""A column as its distinct values, which are all that is needed to decide how to read it."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.tabular.encoding.faults import ColumnError
from esmopt.tabular.encoding.numbers import PLAIN_NUMBER, parse_numbers

MISSING = ("", "?", "na", "nan", "n/a", "#n/a", "#na", "<na>", "nat", "null")
"""How people write that a cell has no value, in any case."""

_NUMBER = re.compile(PLAIN_NUMBER, re.ASCII)
_TRUTH = {"true": "1", "false": "0"}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
"""The soft hyphen, the spaces of no width, and the marks of direction."""


class Spelling(NamedTuple):
    """The user's own words for a missing cell, and a table's decimal mark if it is known."""

    missing: Collection[str] = ()
    mark: str | None = None


@dataclass(frozen=True)
class Stray:
    """A cell in which a file's reader found no number, even if it looks like one here."""

    text: str


@dataclass(frozen=True, eq=False)
class Values:
    """A column as its distinct, trimmed `texts`.

    `codes` gives each row's index into them, or −1 if its cell is missing. `are_written` marks the
    values that were text in the table. The decimal `mark`, if known, applies to those.
    """

    name: str
    codes: Integers
    texts: Labels
    are_written: Mask
    mark: str | None

    @classmethod
    def of(
        cls, name: str, column: pd.Series, spelling: Spelling, levels: Collection[str] = ()
    ) -> "Values":
        """Collect a column of any type. One of the `levels` stays as it is, even "NA" or "2.0"."""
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
        own, cells = {spell(word).casefold() for word in spelling.missing}, distinct.tolist()

        def present(cell: Any) -> str | None:
            text = spell(cell)
            if (key := text.casefold()) in own:
                return None
            if levels and isinstance(cell, str) and cell.strip() in levels:
                return cell.strip()
            return None if key in MISSING and text not in levels else text

        merged, texts = pd.factorize(np.array(list(map(present, cells)), object))
        are_written = np.isin(np.arange(len(texts)), merged[[isinstance(c, str) for c in cells]])
        texts = np.asarray(texts, dtype=object)
        return cls(name, np.append(merged, -1)[codes], texts, are_written, spelling.mark)

    @cached_property
    def counts(self) -> Integers:
        """The rows of each text."""
        return np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]

    @cached_property
    def strings(self) -> pa.Array:
        """The texts, for Arrow's functions."""
        return as_strings(self.texts)

    @cached_property
    def numbers(self) -> Floats:
        """Each text as a number, or NaN if it is none, or if its comma could mean two things."""
        numbers = parse_numbers(self.strings, ".")
        if self.mark == ",":
            return np.where(self.are_written, parse_numbers(self.strings, ","), numbers)
        return np.where(
            [self.mark is None and t.count(",") == 1 for t in self.texts], np.nan, numbers
        )

    def spread(self, per_text: Floats) -> Floats:
        """Return each row's entry of `per_text`, and NaN for a missing cell."""
        return np.append(per_text, np.nan)[self.codes]

    def refuse(self, is_bad: Mask, problem: str, remedy: str) -> None:
        """Raise for the first row that has one of the marked texts, if there is any."""
        if is_bad.any():
            rows = np.append(is_bad, False)[self.codes]
            raise ColumnError.at(self.name, rows, self.texts[self.codes[rows][0]], problem, remedy)


def as_strings(cells: Iterable[Any]) -> pa.Array:
    """Return those of some cells that are text, trimmed. Of an Arrow column, each comes once."""
    if isinstance(cells, pd.arrays.ArrowExtensionArray) and pd.api.types.is_string_dtype(cells):
        return pc.utf8_trim_whitespace(pc.unique(pa.array(cells)))
    texts = [cell.strip().encode(errors="replace") for cell in cells if isinstance(cell, str)]
    return pa.array(texts, pa.large_string())


def as_shown(text: str) -> str:
    """Normalise a text, so that texts which look the same are equal: NFC, with single spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def unquoted(text: str) -> str:
    """Return a text without single quotes around it, which a stored model's names may have."""
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text


def name_key(name: str) -> str:
    """Return a name or a label without case and padding, for comparison."""
    return unquoted(as_shown(unicodedata.normalize("NFKC", name))).casefold()


def spell(value: Any) -> str:
    """Return the text that stands for a value, which is the same for 1, 1.0 and "1"."""
    if isinstance(value, str):
        text = as_shown(value)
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
