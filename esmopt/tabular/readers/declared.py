"""Converting a column of text to the type that its file declares."""

import re

import numpy as np
import pandas as pd

from esmopt._typing import Labels
from esmopt.errors import InputError, a_few
from esmopt.tabular.encoding.dates import ZONE, days_of, match_date
from esmopt.tabular.encoding.numbers import parse_numbers
from esmopt.tabular.encoding.values import as_strings
from esmopt.tabular.readers.table import Table

# The letters of Java's SimpleDateFormat. H counts hours from 0 to 23, and h and K go with a.
_NUMBERS = {"y": "year", "M": "month", "d": "day", "m": "minute", "s": "seconds", "S": "millis"}
_NUMBERS |= dict.fromkeys("HhK", "hour")
_WORDS = {"M": r"(?P<month>[a-z]+)\.?", "E": r"[a-z]+\.?", "a": "(?P<half>[ap])m"}
_WORDS |= dict.fromkeys("zZX", ZONE)


def declare_levels(
    table: Table, column: int, levels: list[str] | None = None, missing: tuple[str, ...] = ("",)
) -> None:
    """Take a column as a category, with any `levels` the only ones."""
    codes, texts = pd.factorize(table.texts(column))
    known = [level.strip() for level in (texts if levels is None else levels)]
    if (is_odd := ~pd.Index(texts, dtype=object).isin([*missing, *known])).any():
        row = int(is_odd[codes].argmax())
        problem = f"{texts[codes[row]]!r} is not a declared level ({a_few(known)})."
        raise table.cell_error(row, column, f"{problem} Correct it, or declare it.")
    cells = pd.Categorical.from_codes(codes, texts)
    table.values[column] = pd.Series(
        cells.remove_categories([text for text in missing if text in texts])
    )


def declare_dates(table: Table, column: int, pattern: str, insist: bool = True) -> None:
    """Read a column by a Java date format. If it does not fit, raise, or skip if not `insist`."""
    form, (codes, texts) = _compile(table, pattern), pd.factorize(table.texts(column))
    days = np.array([_days(form, text) for text in texts])
    if not (is_odd := np.isnan(days) & ~np.isin(texts, ["", "?"])).any():
        table.values[column] = pd.Series((days[codes] * 86400e6).round().astype("datetime64[us]"))
        table.formats[column] = pattern
    elif insist:
        row = int(is_odd[codes].argmax())
        problem = f"{texts[codes[row]]!r} is not a date in the declared format {pattern!r}."
        raise table.cell_error(row, column, f"{problem} Correct one of them.")


def declare_weights(table: Table, texts: Labels) -> None:
    """Take the rows' weights, where an empty one is 1."""
    weights = parse_numbers(as_strings(text or "1" for text in texts), ".")
    if (is_odd := ~((weights >= 0) & np.isfinite(weights))).any():
        raise InputError(
            f"{table.path}, row {table.lines[is_odd][0]} has the weight {texts[is_odd][0]!r}. "
            "Give it a number of 0 or more."
        )
    table.weights = weights
    table.notes.append(
        "The file gives each row a weight. Fitting uses the weights, and the reported scores do "
        "not."
    )


def _days(form: re.Pattern[str], text: str) -> float:
    if match := form.fullmatch(text):
        fields = {"year": "1970"} | match.groupdict()
        return days_of(fields) + int(fields.get("millis") or 0) / 86400e3
    # A date that begins with its whole year reads in one way, whatever was declared.
    match = match_date(text) if text[:4].isdigit() else None
    return days_of(match.groupdict()) if match else np.nan


def _compile(table: Table, pattern: str) -> re.Pattern[str]:
    def translate(token: re.Match[str]) -> str:
        text, letter = token[0], token[0][0]
        if not token[1]:
            return re.escape(text.strip("'") or "'")
        if letter in _WORDS and (letter != "M" or len(text) > 2):
            return _WORDS[letter]
        # A number that abuts the next has as many digits as letters.
        abuts = pattern[token.end() : token.end() + 1] in _NUMBERS
        digits = len(text) if abuts else "1,4" if letter in "yS" else "1,2"
        return rf"(?P<{_NUMBERS[letter]}>\d{{{digits}}})"

    try:
        return re.compile(re.sub(r"([A-Za-z])\1*|'[^']*'|.", translate, pattern), re.IGNORECASE)
    except (KeyError, re.error):
        raise InputError(
            f"{table.path} declares the date format {pattern!r}, which is not supported. Use only "
            f"the letters {' '.join(_NUMBERS | _WORDS)}, with each field at most once."
        ) from None
