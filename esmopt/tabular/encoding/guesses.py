"""Guessing a column's kind, and whether it is useless, from its training cells."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from esmopt._typing import Floats, Integers, Mask
from esmopt.tabular.encoding.dates import match_date, match_time
from esmopt.tabular.encoding.durations import match_duration
from esmopt.tabular.encoding.numbers import PLAIN_NUMBER, parse_numbers
from esmopt.tabular.encoding.values import Values

_FEWEST_TO_JUDGE = 10
"""With fewer values, a few categories could look like numbers, names or a counter by chance."""

_ENOUGH_TO_JUDGE = 1000
"""The number of distinct texts from which a column's kind is guessed. Reading checks them all."""

_ID_NAME = re.compile(
    r"|unnamed: ?0(\.\d+)?|_*(row|id|idx|index|level_0|row_?(names?|id|no|number))_*", re.IGNORECASE
)
_AMOUNT = re.compile(r"-?([$€£¥]?)\s*-?\d[\d.,]*\s*([^\d\s.,][^\d]{0,5})?")
_COMMA_NUMBER = r"^[+-]?\d[\d.]*(,\d+)+(\.\d+)?$"
_LIMIT = r"^[<>≤≥]=? ?-?[\d.,]+$"

_FEWEST_BY_LIMIT = 5
"""In a column with this many distinct numbers, "<500" is a censored measurement, and not a level
such as ">2"."""


def guess_kind(series: pd.Series, values: Values | None) -> str:
    """Return "number", "date", "time" or "category". Without `values`, the type decides."""
    if values is None:
        return "date" if series.dtype.kind == "M" else "number"
    if isinstance(series.dtype, pd.CategoricalDtype) or not len(values.texts):
        return "category"
    # pandas gives the types object and str to any text, but these only where it is asked to.
    is_declared = getattr(series.dtype, "na_value", None) is pd.NA
    if values.are_written.all() and are_codes(values.strings, is_declared):
        return "category"
    is_number, texts = ~np.isnan(values.numbers), values.texts[:_ENOUGH_TO_JUDGE]
    if are_numbers(values.strings, is_number, values.counts):
        return "number"
    counts, is_number = values.counts[: len(texts)], is_number[: len(texts)]
    for kind, match in (("time", match_time), ("number", match_duration)):
        if is_meant_as(np.array([bool(match(text)) for text in texts]), counts):
            return kind
    is_date = np.array([bool(match_date(text)) for text in texts])
    # Many numbers among dates are dates that a spreadsheet failed to format, and get an error.
    is_mixed = is_date.any() and np.sum(is_date | is_number) >= _FEWEST_TO_JUDGE
    return "date" if is_meant_as(is_date | (is_number & is_mixed), counts) else "category"


def are_codes(texts: pa.Array, is_declared: bool) -> bool:
    """Tell whether texts are digits alone, and are declared as text or would lose a leading 0."""
    are_digits = pc.all(pc.match_substring_regex(texts, r"^\d*$")).as_py()
    return bool(are_digits and (is_declared or _matches(texts, r"^0\d").any()))


def would_merge(texts: pa.ChunkedArray) -> bool:
    """Tell whether texts are all numbers, of which some are equal but written differently."""
    if not _matches(texts[:_FEWEST_TO_JUDGE].drop_null(), f"{PLAIN_NUMBER}|^$").all():
        return False
    distinct = pc.unique(texts.filter(pc.not_equal(texts, "")))
    numbers = parse_numbers(distinct, ".")
    return not np.isnan(numbers).any() and len(np.unique(numbers)) < len(numbers)


def are_numbers(texts: pa.Array, is_number: Mask, counts: Integers) -> bool:
    """Tell whether a column's distinct texts are meant as numbers.

    Texts with a comma, a limit such as "<500" or a unit count as numbers here. Reading them then
    gives an error, which is better than a silent category.
    """
    is_like = is_number | _matches(texts, _COMMA_NUMBER)
    if is_number.sum() >= _FEWEST_BY_LIMIT:
        is_like |= _matches(texts, _LIMIT)
    return is_meant_as(is_like, counts) or _have_one_unit(texts[:_ENOUGH_TO_JUDGE].to_pylist())


def is_meant_as(is_readable: Mask, counts: Integers) -> bool:
    """Tell whether a column is meant as numbers, or as dates, so that other text is a typo.

    Most cells must be readable. The others must be rare, or a few words among many values. So "2,
    3, 4, more" is a category, and so are ticket numbers of which a quarter have letters.
    """
    n_cells, n_odd, n_words = counts.sum(), counts[~is_readable].sum(), np.sum(~is_readable)
    has_many_values = is_readable.sum() >= _FEWEST_TO_JUDGE
    if 2 * n_odd >= n_cells and not (n_words == 1 and has_many_values):
        return False
    return bool(n_odd <= max(1, n_cells / 10) or (n_words <= 5 and has_many_values))


def why_useless(values: Values) -> str:
    """Return why a column of text is useless, as names or free text are, or "" if it is not."""
    n_cells = values.counts.sum()
    if n_cells < _FEWEST_TO_JUDGE:
        return ""
    alone = np.sum(values.counts == 1) / n_cells
    n_words = np.mean([text.count(" ") + 1 for text in values.texts[:_ENOUGH_TO_JUDGE]])
    if alone > 0.5 and n_words >= 5:
        return "it is free text"
    return "nearly every row has its own name" if alone > 0.9 else ""


def is_counter(name: str, numbers: Floats) -> bool:
    """Tell whether numbers count the rows from 0 or 1, or are distinct under an ID's name."""
    if len(numbers) < 2 or np.any(numbers[:100] % 1):
        return False
    steps = np.diff(np.sort(numbers))
    if _ID_NAME.fullmatch(name.strip()):
        return bool(np.all(steps >= 1))
    return bool(len(numbers) >= _FEWEST_TO_JUDGE and numbers.min() in (0, 1) and np.all(steps == 1))


def _matches(texts: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


def _have_one_unit(texts: list[str]) -> bool:
    """Tell whether many texts are amounts such as $5 or 12 kg, which no category should hide."""
    matches = [_AMOUNT.fullmatch(text) for text in texts]
    units = {match and (match[1], match[2]) for match in matches}
    return len(matches) >= _FEWEST_TO_JUDGE and len(units) == 1 and not units & {None, ("", None)}
