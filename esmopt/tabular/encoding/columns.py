"""How one column is read. It is decided from the training cells, and stored with the model."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from esmopt._support.checks import MAX_MAGNITUDE
from esmopt._typing import Floats, Mask
from esmopt.tabular.encoding.dates import (
    CYCLES,
    ORDERS,
    find_order,
    read_dates,
    read_times,
    to_days,
)
from esmopt.tabular.encoding.durations import duration_seconds
from esmopt.tabular.encoding.faults import ColumnError
from esmopt.tabular.encoding.guesses import guess_kind, is_counter, why_useless
from esmopt.tabular.encoding.numbers import parse_numbers
from esmopt.tabular.encoding.values import Spelling, Values, as_shown, as_strings, spell, unquoted

DATES = ("date", *ORDERS)
KINDS = ("number", "category", *DATES, "time", "drop")

UNSEEN = -1.0
"""The cell of a category that training never saw."""

_MAX_SHOWN = 60
"""The most levels that get a feature of their own. Rarer ones share one."""

_LATER = 10
"""A new value of a serial column is suspect if it is this many training ranges away, or is this
many times smaller than the least."""

EMPTY = "it has no values"
"""The note on a column that is left out because it is empty."""

AS_ASKED = "as asked"
"""The note on a column that the user dropped."""


@dataclass(frozen=True)
class Column:
    """A column's `kind`, one of `KINDS`, and the settings that turn its cells into features.

    A cell is read as a number, as a date's days since 1970, or as an index into `levels`, which are
    sorted by frequency. The first `n_shown` levels are one-hot encoded. A missing cell becomes
    `fill`. If training `had_missing` cells, there is also an indicator for them. `note` says why a
    column was left out.

    The other fields are set when a model is fitted:

    - `is_scored`: the category is target-encoded, so its one feature is the level's number.
    - `cycles`: a date's further features, its hour and its weekday.
    - `span`: the training range, to which a date or a serial column is clipped. A serial column
      only rises or only falls with the row order.
    - `stand_ins`: typical values to try for a missing cell, if training had too few missing ones.
    - `zone`: the name of the time zone that new dates must have.
    - `may_be_bare`: whether digits alone count as a date, as they did in training.
    - `is_plain`: the column held plain numbers in training, so dates and durations are errors.
    """

    name: str
    kind: str = "number"
    fill: float | None = None
    had_missing: bool = False
    levels: list[str] = field(default_factory=list)
    n_shown: int = 0
    note: str = ""
    is_scored: bool = False
    cycles: list[str] = field(default_factory=list)
    span: list[float] = field(default_factory=list)
    stand_ins: list[float] = field(default_factory=list)
    missing_share: float = 0.0
    zone: str = ""
    may_be_bare: bool = True
    is_plain: bool = False

    @classmethod
    def fit(
        cls, name: str, series: pd.Series, kind: str | None, spelling: Spelling, may_be_id: bool
    ) -> tuple["Column", Floats]:
        """Decide how to read a column, unless its `kind` is given. Return that, and its cells."""
        nothing = np.full(len(series), np.nan)
        if kind == "drop":
            return cls(name, "drop", note=AS_ASKED), nothing
        values = None
        if series.dtype.kind not in "biufmM" or kind == "category":
            is_declared = isinstance(series.dtype, pd.CategoricalDtype)
            categories = series.cat.categories if is_declared else ()
            declared = {as_shown(c) if isinstance(c, str) else spell(c) for c in categories} - {""}
            values = Values.of(name, series, spelling, declared)
        column = cls(name, kind or guess_kind(series, values))
        if values is not None and column.kind == "category":
            column = column._with_levels(values)
        elif values is not None and column.kind == "date" and len(values.texts):
            column = replace(column, kind=find_order(values) or "date")
        if column.kind == "number":
            is_plain = (
                series.dtype.kind not in "mM"
                if values is None
                else np.isfinite(values.numbers).any()
            )
            column = replace(column, is_plain=bool(is_plain))
        cells, zone = column._read(series, values, spelling)
        if column.kind in DATES:
            is_bare = (
                series.dtype.kind != "M" if values is None else all(map(str.isdigit, values.texts))
            )
            column = replace(column, zone=zone, may_be_bare=is_bare)

        present, note = cells[~np.isnan(cells)], ""
        if not len(present):
            note = EMPTY
        elif kind is None and column.kind == "category" and values is not None:
            note = why_useless(values)
        elif kind is None and column.kind == "number" and may_be_id and is_counter(name, present):
            note = "it numbers the rows"
        if note:
            return cls(name, "drop", note=note), nothing
        fill = 0.0 if column.kind == "category" else float(np.median(present))
        return replace(column, fill=fill, had_missing=len(present) < len(cells)), cells

    @property
    def width(self) -> int:
        """The number of its features."""
        if self.is_scored:
            return 1
        if self.kind == "category":
            return self.n_shown + (len(self.levels) > self.n_shown) + self.had_missing
        return 0 if self.kind == "drop" else 1 + len(self.cycles) + self.had_missing

    @property
    def detail(self) -> str:
        """How it is read, in a few words."""
        n_rare = 0 if self.is_scored else len(self.levels) - self.n_shown
        fill = f", and become {self.fill or 0:.6g}" * (self.kind == "number")
        parts = [
            self.note,
            f"{len(self.levels):,} levels" * bool(self.levels),
            f"the {n_rare:,} rarest share a feature" * bool(n_rare),
            f"with its {' and '.join(self.cycles)}" * bool(self.cycles),
            "it follows the row order" * bool(self.span and self.kind == "number"),
            f"missing cells are marked{fill}" if self.had_missing else "",
        ]
        return "; ".join(filter(None, parts))

    def read(self, series: pd.Series, spelling: Spelling) -> Floats:
        """Return the cells of new rows."""
        if self.kind == "drop":
            return np.full(len(series), np.nan)
        try:
            is_typed = series.dtype.kind in ("biufmM" if self.may_be_bare else "M")
            is_typed &= self.kind != "category"
            values = None if is_typed else Values.of(self.name, series, spelling, self._places)
            cells = self._read(series, values, spelling)[0]
        except ColumnError as error:
            # The options that a fit would offer come too late for new rows.
            faults = [f if f.remedy == "zone" else f._replace(remedy="new") for f in error.faults]
            raise ColumnError(faults) from None
        if self.fill is None and np.isnan(cells).any():
            raise ColumnError.at(self.name, np.isnan(cells), "NaN", "is missing", "unfilled")
        return cells

    def is_far_past(self, cells: Floats) -> Mask:
        """Tell which values of a serial column are too far from its range to be just later ones."""
        low, high = self.span
        is_outside = np.abs(cells - np.clip(cells, low, high)) > _LATER * (high - low)
        # Seconds since 1970 can be many spans later, but they do not double.
        is_large = is_outside & (np.abs(cells) > 2 * max(abs(low), abs(high)))
        is_small = np.abs(cells) < max(low, -high) / _LATER
        return np.asarray(is_large | is_small)

    def expand(self, cells: Floats, out: Floats) -> None:
        """Write the features of some cells into `out`, which holds zeros."""
        is_missing = np.isnan(cells)
        if self.is_scored:
            # An unseen level is 0, and a missing cell 1.
            out[:, 0] = np.where(is_missing, 1, np.where(cells == UNSEEN, 0, cells + 2))
            return
        if self.had_missing:
            out[:, -1] = is_missing
        if self.kind == "category":
            # A level stands in for a missing cell only where missing has no feature of its own.
            places = np.where(is_missing, UNSEEN if self.had_missing else self.fill or 0.0, cells)
            if len(self.levels) > self.n_shown:
                places = np.where((cells == UNSEEN) | (cells > self.n_shown), self.n_shown, places)
            out[np.flatnonzero(places >= 0), places[places >= 0].astype(int)] = 1
        elif self.kind != "drop":
            cells = np.where(is_missing, self.fill or 0.0, cells)
            out[:, 0] = np.clip(cells, self.span[0], self.span[1]) if self.span else cells
            for place, cycle in enumerate(self.cycles, 1):
                out[:, place] = CYCLES[cycle](cells)

    def _with_levels(self, values: Values) -> "Column":
        order = np.lexsort((values.texts.astype(str), -values.counts))
        # A level that occurs once gets no feature, unless that is so for all.
        fewest = min(2, values.counts.max(initial=0))
        n_shown = min(int(np.sum(values.counts >= fewest)), _MAX_SHOWN)
        return replace(self, levels=values.texts[order].tolist(), n_shown=n_shown)

    def _read(
        self, series: pd.Series, values: Values | None, spelling: Spelling
    ) -> tuple[Floats, str]:
        """Return the cells, and the name of any time zone."""
        if values is None:
            if self.is_plain and series.dtype.kind in "mM" and series.notna().any():
                problem = "is a date or a duration, and the column held plain numbers in training"
                text = str(series.dropna().iloc[0])
                raise ColumnError.at(self.name, series.notna().to_numpy(), text, problem, "new")
            cells = _typed(self.name, series, spelling.missing)
            return (24 * cells if self.kind == "time" and series.dtype.kind == "m" else cells), ""
        if self.kind in DATES:
            order = self.kind if self.kind in ORDERS else None
            return read_dates(values, order, self.zone, self.may_be_bare)
        if self.kind == "time":
            return read_times(values), ""
        if self.kind == "category":
            return values.spread(np.array([self._place(text) for text in values.texts])), ""
        numbers = values.numbers
        if not self.is_plain and np.isnan(numbers).all():
            numbers = duration_seconds(values.texts) / 86400
        values.refuse(~(np.abs(numbers) < MAX_MAGNITUDE), "is not a usable number", "word")
        return values.spread(numbers), ""

    def _place(self, text: str) -> float:
        return float(self._places.get(text, self._places.get(text.casefold(), UNSEEN)))

    @cached_property
    def _places(self) -> dict[str, int]:
        """The index of each level, and of its other spellings unless those are levels too."""
        exact = {level: place for place, level in enumerate(self.levels)}
        usual = [(spell(unquoted(level)), exact[level]) for level in reversed(self.levels)]
        return {text.casefold(): place for text, place in usual} | dict(usual) | exact


def _typed(name: str, series: pd.Series, missing: Collection[str]) -> Floats:
    is_time = series.dtype.kind in "mM"
    cells = to_days(series) if is_time else series.to_numpy(np.float64, na_value=np.nan)
    if missing:
        marks = parse_numbers(as_strings(missing), ".")
        cells = np.where(np.isin(cells, marks), np.nan, cells)
    if (is_bad := np.abs(cells) >= MAX_MAGNITUDE).any():
        text = f"{cells[is_bad][0]:g}"
        raise ColumnError.at(name, is_bad, text, "is infinity, or too large", "value")
    return cells
