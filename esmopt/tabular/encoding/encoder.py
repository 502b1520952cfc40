"""The encoder: the classifier's first stage, which turns a table's columns into features.

It works in two steps. `read` gives the `cells`, one number for each cell of the table. `expand`
turns those into the features. A million rows can thus be sampled or batched before their categories
are one-hot encoded. The encoder's state is plain data, for a model file.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from esmopt._support.checks import MAX_MAGNITUDE, check_choice
from esmopt._support.rows import glimpse
from esmopt._typing import Floats, Integers, Mask
from esmopt.errors import ColumnWarning, InputError, a_few, unknown_name, warn
from esmopt.tabular.encoding.columns import AS_ASKED, EMPTY, KINDS, UNSEEN, Column
from esmopt.tabular.encoding.faults import ColumnError
from esmopt.tabular.encoding.frames import as_table
from esmopt.tabular.encoding.numbers import find_marks
from esmopt.tabular.encoding.roles import STAND_INS, with_role
from esmopt.tabular.encoding.values import Spelling, as_strings, spell


@dataclass(frozen=True, eq=False)
class Encoder:
    """How each column is read, the user's words for a missing cell, and any decimal mark."""

    columns: list[Column]
    missing: list[str]
    decimal: str | None = None

    @classmethod
    def fit(
        cls,
        X: Any,
        kinds: Mapping[Any, str] | None = None,
        missing: Any = None,
        used: Mask | None = None,
    ) -> tuple["Encoder", Floats]:
        """Decide how to read each column, unless `kinds` says. Return the encoder and the cells.

        Rows that are not `used` are not even read, and all their cells are missing.
        """
        table = as_table(X)
        if used is not None and not used.all():
            cells, rows = np.full(table.shape, np.nan), np.flatnonzero(used)
            try:
                encoder, cells[used] = cls.fit(table[used], kinds, missing)
            except ColumnError as error:
                raise ColumnError([f._replace(row=rows[f.row]) for f in error.faults]) from None
            return encoder, cells
        words = [] if missing is None else list(map(spell, np.array(missing, object, ndmin=1)))
        is_named = isinstance(table, pd.DataFrame)
        names = list(map(str, getattr(table, "columns", range(table.shape[1]))))
        if not (kinds or words) and _is_plain(table):
            fills = np.median(glimpse(table, 100_000), axis=0).tolist()
            columns = [Column(n, fill=f, is_plain=True) for n, f in zip(names, fills, strict=True)]
            return cls(columns, []), np.asarray(table)
        given, columns = _by_place(kinds or {}, names), []
        may_be_id, frame = is_named and len(names) > 1, pd.DataFrame(table, copy=False)
        spelling = Spelling(words, _find_mark(frame))

        def fit_column(place: int, series: pd.Series) -> Floats:
            column, cells = Column.fit(names[place], series, given.get(place), spelling, may_be_id)
            columns.append(column)
            return cells

        cells = _each_column(fit_column, frame)
        encoder = cls(columns, words, spelling.mark)
        left_out = a_few([f"{column.name} ({column.note})" for column in encoder.left_out])
        if not encoder.width:
            raise InputError(
                f"No column is left to learn from: {left_out or 'all are dropped'}. Give the kind "
                "of a column to keep it."
            )
        if left_out:
            can_keep = any(column.note != EMPTY for column in encoder.left_out)
            advice = " To keep one, give its kind in `columns`." if can_keep else ""
            warn(ColumnWarning(f"Left out {left_out}.{advice}"))
        return encoder, cells

    @classmethod
    def of_numbers(cls, names: Sequence[str]) -> "Encoder":
        """Return the encoder that takes numbers as they are, and no missing cell."""
        return cls([Column(name) for name in names], [])

    def with_roles(self, cells: Floats, kernel: str | None) -> "Encoder":
        """Return the encoder of a model with this kernel, given the training cells in order."""
        roles = zip(self.columns, cells.T, strict=True)
        return replace(self, columns=[with_role(column, own, kernel) for column, own in roles])

    @property
    def left_out(self) -> list[Column]:
        """The columns that were dropped automatically."""
        return [column for column in self.columns if column.note not in ("", AS_ASKED)]

    @cached_property
    def width(self) -> int:
        """The number of features."""
        return sum(column.width for column in self.columns)

    @cached_property
    def owners(self) -> Integers:
        """The column that each feature comes from."""
        return np.repeat(np.arange(len(self.columns)), [column.width for column in self.columns])

    @cached_property
    def scored(self) -> dict[int, int]:
        """The features that hold a level's number, each with how many such numbers there are."""
        owning = ((feature, self.columns[place]) for feature, place in enumerate(self.owners))
        return {feature: len(c.levels) + 2 for feature, c in owning if c.is_scored}

    @cached_property
    def watched(self) -> Integers:
        """The features that the outlier test uses. Dates and serial columns are not among them."""
        return np.flatnonzero(
            np.array([not (c.span or c.is_scored) for c in self.columns])[self.owners]
        )

    @cached_property
    def keeps_numbers(self) -> bool:
        """Whether every column is a plain number, so that the features equal the cells."""
        are_whole = all(c.kind == "number" and not (c.had_missing or c.span) for c in self.columns)
        return are_whole and not self.missing

    def read(self, X: Any, decimal: str | None = None) -> Floats:
        """Return the cells of new rows. Warn of unseen levels and of values far out of range.

        `decimal` is the training rows' decimal mark. It is used if the new rows show none.
        """
        table = as_table(X)
        if self.keeps_numbers and _is_plain(numbers := _numbers(table)):
            return np.asarray(numbers)
        frame = pd.DataFrame(table, copy=False)
        numbers = frame.iloc[:, [column.kind == "number" for column in self.columns]]
        spelling = Spelling(self.missing, _find_mark(numbers) or decimal or self.decimal)
        cells = _each_column(lambda j, series: self.columns[j].read(series, spelling), frame)
        self._warn_of_unseen(cells, frame)
        self._warn_of_far_serials(cells)
        return cells

    def expand(self, cells: Floats) -> Floats:
        """Return the features of some cells."""
        if self.keeps_numbers and not np.isnan(cells).any():
            return np.ascontiguousarray(cells)
        features, start = np.zeros((len(cells), self.width)), 0
        for place, column in enumerate(self.columns):
            column.expand(cells[:, place], features[:, start : (start := start + column.width)])
        return features

    def unseen(self, cells: Floats) -> Mask:
        """Tell which cells hold a level that training never saw."""
        return (cells == UNSEEN) & np.isin(np.arange(len(self.columns)), self._categories)

    def stand_ins(self, cells: Floats, places: Integers) -> tuple[Integers, Floats]:
        """Return the rows that lack a value in a column of `places` that has stand-ins.

        Also return copies of those rows, filled with each stand-in in turn, in an array of shape
        (copies, rows, columns).
        """
        places = np.array([place for place in places if self.columns[place].stand_ins], dtype=int)
        holes = np.isnan(cells[:, places])
        rows = np.flatnonzero(holes.any(axis=1))
        copies = np.tile(cells[rows], (STAND_INS, 1, 1))
        for place, hole in zip(places, holes[rows].T, strict=True):
            if hole.any():
                # Each column takes its own order, so that two holes are not filled in step.
                order = np.random.default_rng(place).permutation(self.columns[place].stand_ins)
                copies[:, hole, place] = order[:, None]
        return rows, copies

    def count_unique(self, cells: Floats, families: Integers) -> Floats:
        """Count each row's levels that only its family has. They are unseen when it is held out."""
        counts = np.zeros(len(cells))
        for place in self._categories:
            extremes = pd.Series(families).groupby(cells[:, place]).transform
            counts += (extremes("min") == extremes("max")).to_numpy()
        return counts

    def is_empty(self, cells: Floats) -> Mask:
        """Tell which rows have no value in any column that is used."""
        return np.asarray(np.isnan(cells).all(axis=1))

    def name_of(self, place: int) -> str:
        """Return a column's name."""
        return self.columns[place].name

    def report(self) -> pd.DataFrame:
        """Return each column's name, kind, and how it is read."""
        rows = [(column.name, column.kind, column.detail) for column in self.columns]
        return pd.DataFrame(rows, columns=["column", "kind", "detail"])

    def _warn_of_unseen(self, cells: Floats, frame: pd.DataFrame) -> None:
        unseen = []
        for place in self._categories:
            if len(rows := np.flatnonzero(cells[:, place] == UNSEEN)):
                name, example = self.columns[place].name, spell(frame.iloc[rows[0], place])[:40]
                unseen.append(f"{name} (such as {example!r}, in {len(rows):,} of the rows)")
        if unseen:
            message = (
                "Categories that training never saw make a row more likely to be rejected as an "
                f"outlier: {a_few(unseen)}. Check their spelling, or fit on rows that have them."
            )
            warn(ColumnWarning(message))

    def _warn_of_far_serials(self, cells: Floats) -> None:
        for column, own in zip(self.columns, cells.T, strict=True):
            if column.kind == "number" and column.span and len(far := own[column.is_far_past(own)]):
                message = (
                    f"The column {column.name} ran from {column.span[0]:g} to {column.span[1]:g} "
                    "with the order of the training rows, so it is treated like a date. "
                    f"{len(far):,} new values lie far outside that range, such as {far[0]:g}, and "
                    "are clipped to it. Check their unit. If the column is a measurement, "
                    "shuffle the training rows and fit again."
                )
                warn(ColumnWarning(message))

    @cached_property
    def _categories(self) -> list[int]:
        return [place for place, column in enumerate(self.columns) if column.kind == "category"]


def _find_mark(frame: pd.DataFrame) -> str | None:
    """Return the decimal mark that a frame's text shows."""
    texts = (series.array for _, series in frame.items() if series.dtype.kind in "OU")
    return find_marks(as_strings(getattr(cells, "categories", cells)) for cells in texts)[0]


def _numbers(table: Floats | pd.DataFrame) -> Floats | pd.DataFrame:
    """Return a frame of NumPy's own numbers as an array, and anything else as it is."""
    if not isinstance(table, pd.DataFrame):
        return table
    are_numbers = all(isinstance(t, np.dtype) and t.kind in "biuf" for t in table.dtypes)
    return table.to_numpy(np.float64) if are_numbers else table


def _is_plain(table: Floats | pd.DataFrame) -> bool:
    return (
        isinstance(table, np.ndarray)
        and table.dtype == float
        and -MAX_MAGNITUDE < table.min() <= table.max() < MAX_MAGNITUDE
    )


def _each_column(read: Callable[[int, pd.Series], Floats], frame: pd.DataFrame) -> Floats:
    """Read every column, so that one error can list all that are unusable."""
    cells, faults = np.empty(frame.shape, order="F"), []
    for place in range(frame.shape[1]):
        series = frame.iloc[:, place]
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        try:
            cells[:, place] = read(place, series)
        except ColumnError as error:
            faults += error.faults
    if faults:
        raise ColumnError(faults)
    return cells


def _by_place(kinds: Mapping[Any, str], names: list[str]) -> dict[int, str]:
    if not isinstance(kinds, Mapping):
        raise InputError(f"columns must be a dict such as {{'zip': 'category'}}, not {kinds!r}.")
    places, given = {name: place for place, name in enumerate(names)}, {}
    for key, kind in kinds.items():
        check_choice("kind of column", kind, KINDS)
        if str(key) not in places and key not in range(len(names)):
            raise unknown_name("column", key, names)
        given[places[str(key)] if str(key) in places else int(key)] = kind
    return given
