"""The one grammar for lengths of time, as pandas, Python, spreadsheets and ISO 8601 write them."""

import re
from collections.abc import Iterable

import numpy as np

from esmopt._typing import Floats

_AMOUNT = r"\d+(?:[.,]\d+)?"
_CLOCK = r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]?\d(?:[.,]\d*)?))?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<minus>-)?{_CLOCK}",
        # In "-1 days +23:00:00", the sign belongs to the days alone.
        rf"(?P<days>-?{_AMOUNT}) days?(?:,? \+?{_CLOCK})?",
        rf"(?P<minus>-)?P(?=T?\d+[.,\d]*[DHMS])(?:(?P<days>{_AMOUNT})D)?"
        rf"(?:T(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?(?:(?P<seconds>{_AMOUNT})S)?)?",
    )
]
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def match_duration(text: str) -> re.Match[str] | None:
    """Match a text such as "47:15", "1 days 23:15:00" or "P1DT23H15M"."""
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def duration_seconds(texts: Iterable[str]) -> Floats:
    """Return each text's length of time, or NaN if it is none."""
    return np.array([_seconds(match) if match else np.nan for match in map(match_duration, texts)])


def _seconds(match: re.Match[str]) -> float:
    fields = match.groupdict()
    total = sum(
        float((fields.get(unit) or "0").replace(",", ".")) * n for unit, n in _SECONDS.items()
    )
    return -total if fields.get("minus") else total
