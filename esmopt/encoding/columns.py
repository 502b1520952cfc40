"""How one column is read: decided from its training cells, and then kept."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Labels
from esmopt.checks import MAX_MAGNITUDE
from esmopt.encoding.dates import ORDERS, find_order, look_like_dates, read_dates, to_days
from esmopt.encoding.faults import ColumnError, Fault
from esmopt.encoding.values import Values, is_meant_as, spell

KINDS = ("number", "category", "date", *ORDERS, "drop")

UNSEEN = -1.0
"""The cell of a category that training never saw."""

_MAX_SHOWN = 60
"""The most levels that get a feature of their own. Rarer ones share one."""

_FEWEST_TO_JUDGE = 10
_ID_NAME = re.compile(
    r"|unnamed: ?0(\.\d+)?|_*(row|id|idx|index|level_0|row_?(names?|id|no|number))_*", re.IGNORECASE
)
_AMOUNT = re.compile(r"-?([$€£¥]?)\s*-?\d[\d.,]*\s*([^\d\s.,][^\d]{0,5})?")
_COMMA_NUMBER = re.compile(r"[+-]?\d[\d.]*(,\d+)+(\.\d+)?")


@dataclass(frozen=True)
class Column:
    """A column's `kind`, one of `KINDS`, and what turns its cells into features.

    A cell is read as a number, a date's days, or a place among the `levels`, commonest first. The
    first `n_shown` levels have a feature each. A missing cell becomes `fill`, and has a feature
    of its own if training `had_missing` ones. `note` says why a column was left out.
    """

    name: str
    kind: str = "number"
    fill: float | None = None
    had_missing: bool = False
    levels: list[str] = field(default_factory=list)
    n_shown: int = 0
    note: str = ""

    @classmethod
    def fit(
        cls,
        name: str,
        series: pd.Series,
        kind: str | None,
        missing: Collection[str],
        may_be_id: bool,
    ) -> tuple["Column", Floats]:
        """Decide how to read a column, unless its `kind` is given. Return that, and its cells."""
        if kind == "drop":
            return cls(name, "drop", note="as asked"), np.full(len(series), np.nan)
        values = _values_of(name, series, kind, missing)
        column = cls(name, kind or _guess(series, values))
        if values is not None and column.kind == "category":
            order = np.lexsort((values.texts.astype(str), -values.counts))
            n_shown = int(
                np.sum(values.counts[order][:_MAX_SHOWN] >= min(2, values.counts.max(initial=0)))
            )
            column = replace(column, levels=values.texts[order].tolist(), n_shown=n_shown)
        elif values is not None and column.kind == "date":
            column = replace(column, kind=find_order(values) or "date")
        cells = column._read(series, values, missing, "word")
        present = cells[~np.isnan(cells)]
        if not len(present) or (
            kind is None and (note := _uselessness(column, present, values, may_be_id))
        ):
            return cls(
                name, "drop", note=note if len(present) else "it has no values"
            ), np.full_like(cells, np.nan)
        fill = 0.0 if column.kind == "category" else float(np.median(present))
        return replace(column, fill=fill, had_missing=len(present) < len(cells)), cells

    @property
    def width(self) -> int:
        """The number of its features."""
        if self.kind == "category":
            return self.n_shown + (len(self.levels) > self.n_shown) + self.had_missing
        return 0 if self.kind == "drop" else 1 + self.had_missing

    @property
    def detail(self) -> str:
        """How it is read, in a few words."""
        n_rare = len(self.levels) - self.n_shown
        fill = "" if self.kind != "number" else f", and become {self.fill:.6g}"
        parts = [
            self.note,
            f"{len(self.levels):,} levels" * bool(self.levels),
            f"the {n_rare:,} rarest share a feature" * bool(n_rare),
            f"missing cells are marked{fill}" if self.had_missing else "",
        ]
        return "; ".join(filter(None, parts))

    def read(self, series: pd.Series, missing: Collection[str]) -> Floats:
        """Return the cells of new rows."""
        if self.kind == "drop":
            return np.full(len(series), np.nan)
        values = _values_of(self.name, series, self.kind, missing)
        cells = self._read(series, values, missing, "new")
        if self.fill is None and np.isnan(cells).any():
            raise ColumnError(
                [Fault(self.name, int(np.isnan(cells).argmax()), "NaN", "is missing", "unfilled")]
            )
        return cells

    def expand(self, cells: Floats, out: Floats) -> None:
        """Write the features of some cells into `out`, which holds zeros."""
        is_missing = np.isnan(cells)
        if self.had_missing:
            out[:, -1] = is_missing
        if self.kind == "category":
            # A level stands in for a missing cell only where missing has no feature of its own.
            places = np.where(is_missing, UNSEEN if self.had_missing else self.fill or 0.0, cells)
            if len(self.levels) > self.n_shown:
                places = np.where((cells == UNSEEN) | (cells > self.n_shown), self.n_shown, places)
            out[np.flatnonzero(places >= 0), places[places >= 0].astype(int)] = 1
        elif self.kind != "drop":
            out[:, 0] = np.where(is_missing, self.fill or 0.0, cells)

    def _read(
        self, series: pd.Series, values: Values | None, missing: Collection[str], remedy: str
    ) -> Floats:
        if values is None:
            return _typed(self.name, series, missing)
        if self.kind == "category":
            return values.spread(np.array([self._place(text) for text in values.texts]))
        if self.kind != "number":
            return read_dates(values, self.kind if self.kind in ORDERS else None, remedy)
        values.refuse(~(np.abs(values.numbers) < MAX_MAGNITUDE), "is not a usable number", remedy)
        return values.spread(values.numbers)

    def _place(self, text: str) -> float:
        return self._places.get(text, self._places.get(text.casefold(), UNSEEN))

    @cached_property
    def _places(self) -> dict[str, float]:
        """Each level's place, and that of a level in lower case where no level is spelled so."""
        numbered = list(enumerate(self.levels))
        return {level.casefold(): i for i, level in numbered[::-1]} | {
            level: i for i, level in numbered
        }


def _values_of(
    name: str, series: pd.Series, kind: str | None, missing: Collection[str]
) -> Values | None:
    """Return a column's distinct values, or None if its own type already says how to read it."""
    is_typed = series.dtype.kind in "biufmM" and kind != "category"
    return None if is_typed else Values.of(name, series, missing)


def _guess(series: pd.Series, values: Values | None) -> str:
    if values is None:
        return "date" if series.dtype.kind == "M" else "number"
    if isinstance(series.dtype, pd.CategoricalDtype) or not len(values.texts):
        return "category"
    # Numbers with a comma count too, so that they get an error and are not taken for words.
    with_comma = np.array([bool(_COMMA_NUMBER.fullmatch(text)) for text in values.texts])
    if is_meant_as(~np.isnan(values.numbers) | with_comma, values.counts):
        return "number"
    if _have_one_unit(values.texts):
        return "number"
    return "date" if is_meant_as(look_like_dates(values.texts), values.counts) else "category"


def _have_one_unit(texts: Labels) -> bool:
    """Tell whether many texts are amounts such as $5 or 12 kg, which no category should hide."""
    matches = [_AMOUNT.fullmatch(text) for text in texts[:200]]
    units = {match and (match[1], match[2]) for match in matches}
    return len(matches) >= _FEWEST_TO_JUDGE and len(units) == 1 and not units & {None, ("", None)}


def _typed(name: str, series: pd.Series, missing: Collection[str]) -> Floats:
    cells = (
        to_days(series)
        if series.dtype.kind in "mM"
        else series.to_numpy(np.float64, na_value=np.nan)
    )
    if missing:
        marks = Values.of(name, pd.Series(list(map(spell, missing))), ()).numbers
        cells = np.where(np.isin(cells, marks), np.nan, cells)
    if (is_bad := np.abs(cells) >= MAX_MAGNITUDE).any():
        row = int(is_bad.argmax())
        raise ColumnError(
            [
                Fault(
                    name,
                    row,
                    f"{cells[row]:g}",
                    "is infinity, or too large",
                    "value",
                    int(is_bad.sum()),
                )
            ]
        )
    return cells


def _uselessness(column: Column, present: Floats, values: Values | None, may_be_id: bool) -> str:
    """Return why a column only tells its rows apart, or "" if it is of use."""
    if column.kind == "category" and values is not None and len(present) >= _FEWEST_TO_JUDGE:
        alone = np.sum(values.counts == 1) / len(present)
        n_words = np.mean([text.count(" ") + 1 for text in values.texts[:1000]])
        if alone > 0.5 and n_words >= 5:
            return "it is free text"
        return "nearly every row has its own name" if alone > 0.9 else ""
    return (
        "it numbers the rows"
        if column.kind == "number" and may_be_id and is_counter(column.name, present)
        else ""
    )


def is_counter(name: str, numbers: Floats) -> bool:
    """Tell whether numbers count the rows from 0 or 1, or are distinct under an ID's name."""
    if len(numbers) < 2 or np.any(numbers[:100] % 1):
        return False
    ordered = np.sort(numbers)
    if _ID_NAME.fullmatch(name.strip()):
        return bool(np.all(np.diff(ordered) >= 1))
    return bool(
        len(numbers) >= _FEWEST_TO_JUDGE and ordered[0] in (0, 1) and np.all(np.diff(ordered) == 1)
    )
