"""A fitted classifier's stages, and the path of new rows through them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.stats import binom

from esmopt._support.rows import glimpse, in_batches
from esmopt._typing import Floats, Integers, Mask
from esmopt.errors import ColumnWarning, a_few, warn
from esmopt.parts.learned.class_scores import LearnedMap
from esmopt.selection.calibration import Calibration
from esmopt.tabular.encoding import Encoder
from esmopt.tabular.geometry import Geometry
from esmopt.tabular.rejection import Answers, Policy

_LEAST_WIDTH = 100
"""The least width that is assumed for a row, which limits a batch to 20,000 rows."""

_MATTERS = 0.02
"""A column matters from this importance. Its missing cells then lower the confidence, and a warning
is given if it is mostly empty."""

_EMPTIER = 0.5
"""A column counts as empty if its fraction of missing cells is this much higher than in
training."""

_EXCESS = 3
"""Outliers are expected at up to this multiple of the outlier rate."""

_SURPRISE = 1e-6
"""A warning is given if their number is less likely than this, even at that rate."""

_BLAMED_ROWS = 300
"""The number of outliers from which the responsible columns are found."""


class OutlierTest(Protocol):
    """The interface of :class:`Novelty`, and of the outlier tests in old model files."""

    @property
    def rate(self) -> float: ...
    def scores(self, X: Floats, unseen: Floats, doubts: Floats) -> Floats: ...
    def find(self, X: Floats, unseen: Floats, doubts: Floats) -> Mask: ...
    def blame(self, X: Floats) -> tuple[Floats, float]: ...


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Everything that a classifier predicts with. Its methods take the encoder's `cells`."""

    encoder: Encoder
    geometry: Geometry
    calibration: Calibration | None
    outliers: OutlierTest
    policy: Policy

    @cached_property
    def importances(self) -> Floats | None:
        """Each column's share of the importance, if the map has measured it."""
        if not isinstance(fitted := self.geometry.map, LearnedMap):
            return None
        n_columns = len(self.encoder.columns)
        return np.bincount(self.encoder.owners, fitted.relevance, n_columns).astype(float)

    def answer(self, cells: Floats, screen: bool = True) -> Answers:
        """Predict or reject each row. If `screen` is False, the outlier test is skipped."""
        parts = []
        for batch, X in self._batches(cells):
            placement, doubts = self.geometry.place(X)
            evidence = self.policy.weigh(placement, self.calibration)
            # A row with a hole gets the mean of its answers for what the hole might have held.
            rows, copies = self.encoder.stand_ins(batch, self._mattering)
            if len(rows):
                placed = (self.geometry.place(self.encoder.expand(copy))[0] for copy in copies)
                evidence.average(
                    rows, [self.policy.weigh(each, self.calibration) for each in placed]
                )
            is_outlier = np.zeros(len(X), dtype=bool)
            if screen:
                is_outlier = self.outliers.find(X, self.encoder.unseen(batch).sum(axis=1), doubts)
            parts.append(self.policy.decide(evidence, is_outlier, self.encoder.is_empty(batch)))
        return Answers.joined(parts)

    def separation(self, cells: Floats) -> Floats:
        """Return r against each ellipsoid."""
        parts = [self.geometry.place(X)[0].separation for _, X in self._batches(cells)]
        return np.concatenate(parts)

    def novelty(self, cells: Floats) -> Floats:
        """Return how unlike the training rows each row is."""
        parts = [
            self.outliers.scores(X, self.encoder.unseen(batch).sum(1), self.geometry.place(X)[1])
            for batch, X in self._batches(cells)
        ]
        return np.concatenate(parts)

    def unfamiliar(self, cells: Floats) -> Integers:
        """Return the column that adds most to each row's novelty."""
        parts, owners = [], self.encoder.owners
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        for batch, X in self._batches(cells):
            squares, of_unseen = self.outliers.blame(X)
            by_column = np.add.reduceat(squares, starts, axis=1)
            by_column += of_unseen * self.encoder.unseen(batch)[:, owners[starts]]
            parts.append(owners[starts][by_column.argmax(axis=1)])
        return np.concatenate(parts)

    def warn_of_empty_columns(self, cells: Floats) -> None:
        """Warn of important columns that have far more missing cells than in training."""
        columns, shares = self.encoder.columns, np.isnan(cells[:, self._mattering]).mean(axis=0)
        empty = [
            f"{columns[place].name} ({share:.0%} of the rows)"
            for place, share in zip(self._mattering, shares, strict=True)
            if share > columns[place].missing_share + _EMPTIER
        ]
        if empty:
            message = f"The model relies on columns that are empty here: {a_few(empty)}."
            warn(ColumnWarning(f"{message} Fill them in, or expect less certain answers."))

    def warn_of_many_outliers(self, cells: Floats, is_outlier: Mask) -> None:
        """Warn if far more rows are outliers than expected, and name the responsible columns."""
        count, rate = int(is_outlier.sum()), self.outliers.rate
        if not rate or binom.sf(count - 1, len(cells), min(_EXCESS * rate, 1)) >= _SURPRISE:
            return
        blamed = self.unfamiliar(glimpse(cells[is_outlier], _BLAMED_ROWS))
        shares = pd.Series(blamed).value_counts(normalize=True)
        names = [f"{self.encoder.name_of(place)} ({share:.0%})" for place, share in shares.items()]
        message = (
            f"{count:,} of {len(cells):,} rows are outliers, where about {rate:.0%} are expected. "
            f"The columns most at fault: {a_few(names, 3)}. Each figure is the fraction of the "
            "outliers that are most unusual in that column. Check those columns' units and "
            "meaning, or fit on rows like these."
        )
        warn(ColumnWarning(message))

    @cached_property
    def _mattering(self) -> Integers:
        """The columns that matter: all that are used, unless their importance is known."""
        used = np.unique(self.encoder.owners)
        return used if self.importances is None else used[self.importances[used] >= _MATTERS]

    def _batches(self, cells: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield the rows in batches, as cells and as features."""
        widest = max(self.policy.n_classes**2, self.encoder.width, _LEAST_WIDTH)
        for batch in in_batches(cells, widest):
            yield batch, self.encoder.expand(batch)
