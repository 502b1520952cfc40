"""The one grammar for dates. Whether the day or the month comes first is never guessed.

pandas' and dateutil's parsers are not used: they take "today", place a two-digit year by the day
on which they run, and read GMT+2 as two hours behind.
"""

import re
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from esmopt._typing import Floats
from esmopt.tabular.encoding.durations import duration_seconds
from esmopt.tabular.encoding.values import Values

ORDERS = ("day-first", "month-first")

CYCLES = {"hour": lambda days: 24 * (days % 1), "weekday": lambda days: (days // 1 + 3) % 7}
"""A date's periodic features. Day 0 was a Thursday, and the week starts on Monday."""

Fields = dict[str, str | None]
"""The named groups of a match. `first` and `second` are a day and a month in an unknown order."""

ZONE = r"(?P<zone>[a-z]{1,5})? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)?"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<month>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"

_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<seconds>\d\d?(?:[.,]\d*)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?"
)
_TIME = rf"(?:(?:T|,? )\s*{_CLOCK}\s*{ZONE}(?: \(.*\)|\[.*\]|(?<=\d) [a-z]+|(?P<odd>.+))?)?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<year>\d{{4}})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?){_TIME}",
        rf"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2{_YEAR}{_TIME}",
        rf"(?P<day>\d\d?)[ -]{_NAME}[ ,-]+{_YEAR}{_TIME}",
        rf"{_NAME} (?P<day>\d\d?),? {_YEAR}{_TIME}",
    )
]
# Such as 2024-03 or 20240301, which are dates only in a column that is known to hold dates.
_SHORT_ISO = re.compile(
    r"(?P<year>\d{4})(?:[-/. ]?(?P<month>\d\d?)(?:[-/. ]?(?P<day>\d\d?)(?:[T ](?P<hour>\d\d)"
    rf"(?::?(?P<minute>\d\d)(?::?(?P<seconds>\d\d(?:\.\d+)?))?)? ?{ZONE})?)?)?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_EPOCH = date(1970, 1, 1).toordinal()

_LAST_YEAR = 68
"""A two-digit year is from 1969 to 2068, as in POSIX."""


def match_date(text: str) -> re.Match[str] | None:
    """Match a text that has the form of a date."""
    for form in _FORMS:
        if match := form.fullmatch(text):
            return match
    return None


def match_time(text: str) -> re.Match[str] | None:
    """Match a text that has the form of a time of day."""
    return _TIME_OF_DAY.fullmatch(text)


def find_order(values: Values) -> str | None:
    """Return the order that some date proves, or None if no date needs one."""
    matches = map(_FORMS[1].fullmatch, values.texts)
    firsts, seconds = np.array([(int(m[1]), int(m[3])) if m else (0, 0) for m in matches]).T
    if max(firsts.max(), seconds.max()) > 12:
        return ORDERS[0] if np.sum(firsts > 12) >= np.sum(seconds > 12) else ORDERS[1]
    values.refuse(firsts != seconds, "could have the day or the month first", "order")
    return None


def read_dates(values: Values, order: str | None, zone: str, bare: bool) -> tuple[Floats, str]:
    """Return each row's date in days, and the name of the dates' time zone.

    A name such as EST does not fix the offset, so it is read as UTC. All dates must then have the
    same name, which must be `zone` if that is given. Digits alone are read as dates only if `bare`
    is set and every cell is digits.
    """
    with suppress(pa.ArrowInvalid):
        # Arrow reads the commonest form, plain ISO with no zone, many times faster.
        stamps = values.strings.cast(pa.timestamp("s"))
        return values.spread(np.asarray(stamps.cast(pa.int64())) / 86400), zone
    bare, days, zones = bare and all(map(str.isdigit, values.texts)), [], []
    for text in values.texts:
        is_bare = text.isdigit() and not (bare and len(text) in (4, 8))
        match = None if is_bare else match_date(text) or _SHORT_ISO.fullmatch(text)
        days.append(days_of(fields := match.groupdict() if match else {}, order))
        zones.append(_zone_of(fields) if fields.get("zone") else "")
    values.refuse(np.isnan(days), f"is not a {order or 'clear'} date", "word")
    zone = zone or next(filter(None, zones), "")
    values.refuse(~np.isin(zones, ["", zone]), "is in another time zone than the rest", "zone")
    return values.spread(np.array(days)), zone


def read_times(values: Values) -> Floats:
    """Return each row's time of day, or length of time, in hours."""
    clocks = map(match_time, values.texts)
    hours = np.array(
        [_seconds_of(clock.groupdict()) / 3600 if clock else np.nan for clock in clocks]
    )
    hours[np.isnan(hours)] = duration_seconds(values.texts[np.isnan(hours)]) / 3600
    values.refuse(np.isnan(hours), "is not a time of day", "word")
    return values.spread(hours)


def days_of(fields: Fields, order: str | None = None) -> float:
    """Return the days since 1970 in UTC, or NaN if there is no such date or it could be two."""
    if not (year := fields.get("year")) or fields.get("odd"):
        return np.nan
    day, month = fields.get("day") or "1", fields.get("month") or "1"
    if (first := fields.get("first")) and (second := fields["second"]):
        if order is None and int(first) != int(second) and max(int(first), int(second)) <= 12:
            return np.nan
        is_month_first = order == ORDERS[1] if order else int(second) > 12
        day, month = (second, first) if is_month_first else (first, second)
    century = 0 if len(year) > 2 else 1900 if int(year) > _LAST_YEAR else 2000
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        days = date(century + int(year), number, int(day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan
    return (86400 * days + _seconds_of(fields)) / 86400 if fields.get("hour") else days


def to_days(column: pd.Series) -> Floats:
    """Return a column of pandas dates or durations as days, in whatever unit it counts."""
    stamps = pa.array(column).to_numpy(zero_copy_only=False)
    return (stamps - np.zeros(1, stamps.dtype)) / np.timedelta64(1, "D")


def _seconds_of(fields: Fields) -> float:
    """Return the seconds since midnight, less any offset from UTC."""
    hour, minute = int(fields["hour"] or 0), int(fields.get("minute") or 0)
    seconds = float((fields.get("seconds") or "0").replace(",", "."))
    if hour > 24 or minute > 59 or seconds >= 61:
        return np.nan
    if (half := fields.get("half")) and hour <= 12:
        hour = hour % 12 + 12 * (half in "pP")
    if offset := fields.get("offset"):
        digits = int(offset[1:].replace(":", "")) * (100 if len(offset) <= 3 else 1)
        minute -= int(f"{offset[0]}1") * (60 * (digits // 100) + digits % 100)
    return 3600 * hour + 60 * minute + seconds


def _zone_of(fields: Fields) -> str:
    """Return a name that stands for an unknown offset, the same in summer and in winter."""
    name = (fields["zone"] or "").upper()
    return "" if fields["offset"] or name in ("Z", "UTC", "GMT") else re.sub("[SD]T$", "T", name)
