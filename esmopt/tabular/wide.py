"""Wide sparse tables, such as counts of words: their encoder, outlier test and model.

Their columns are numbers, and are used as they are. No stage makes the rows dense.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from esmopt._support.checks import check_rows
from esmopt._support.rows import in_batches
from esmopt._support.sparse_rows import inner_products, squared_lengths
from esmopt._typing import Floats, Integers, Mask
from esmopt.tabular.model import FittedModel

WIDE = 1000
"""A sparse table with more columns than this is wide. A narrower one is made dense, and encoded."""

_DIGITS = 10
"""Distances are rounded, so that rows of length 1 with no word in common are all equally far."""


def is_wide(X: Any) -> bool:
    """Tell whether a table is sparse and has many columns."""
    return sparse.issparse(X) and X.ndim == 2 and X.shape[1] > WIDE


@dataclass(frozen=True)
class WideEncoder:
    """The encoder of a wide table. Its cells and its features are the sparse rows themselves."""

    width: int
    scored: ClassVar[dict[int, int]] = {}

    def read(self, X: Any, decimal: str | None = None) -> Floats:
        """Return the cells of some rows, which may also be dense."""
        checked = check_rows(X, self.width)
        return check_rows(sparse.csr_array(checked)) if isinstance(checked, np.ndarray) else checked

    def expand(self, cells: Floats) -> Floats:
        """Return the features of some cells."""
        return cells

    def unseen(self, cells: Floats) -> Mask:
        """No cell holds a level."""
        return np.zeros((len(cells), 0), dtype=bool)

    def count_unique(self, cells: Floats, families: Integers) -> Floats:
        """No row has a level of its own."""
        return np.zeros(len(cells))

    def stand_ins(self, cells: Floats, places: Integers) -> tuple[Integers, Floats]:
        """No cell is missing."""
        return np.zeros(0, dtype=np.int64), np.zeros(0)

    def is_empty(self, cells: Floats) -> Mask:
        """No row is without values."""
        return np.zeros(len(cells), dtype=bool)

    def name_of(self, place: int) -> str:
        """Return a column's name."""
        return str(place)

    def report(self) -> pd.DataFrame:
        """Return each column's name and kind."""
        names = np.arange(self.width).astype(str)
        return pd.DataFrame({"column": names, "kind": "number", "detail": "sparse"})


@dataclass(frozen=True, eq=False)
class WideNovelty:
    """The distance to the nearest of the `references`, over the `usual` one of a held-out row."""

    references: Any
    usual: float = 1.0
    limit: float = np.inf
    rate: float = 0.0

    def nearest(self, X: Any, hidden: Mask | None = None) -> tuple[Integers, Floats]:
        """Return each row's nearest reference that is not `hidden` from it, and its score."""
        squares = squared_lengths(self.references) - 2 * inner_products(X, self.references)
        squares = squares if hidden is None else np.where(hidden, np.inf, squares)
        distances = np.sqrt(np.maximum(squares.min(axis=1) + squared_lengths(X), 0))
        return squares.argmin(axis=1), np.round(distances / self.usual, _DIGITS)

    def scores(self, X: Floats, unseen: Floats, doubts: Floats) -> Floats:
        """Return each row's novelty."""
        return self.nearest(X)[1]

    def find(self, X: Floats, unseen: Floats, doubts: Floats) -> Mask:
        """Tell which rows are outliers."""
        return self.nearest(X)[1] > self.limit

    def blame(self, X: Any) -> tuple[Any, float]:
        """Return each row's squared differences from its nearest reference, as a sparse matrix."""
        return (X.matrix - self.references.matrix[self.nearest(X)[0]]).power(2), 0.0


class WideModel(FittedModel):
    """The model of a wide table."""

    def unfamiliar(self, cells: Floats) -> Integers:
        parts = [self.outliers.blame(X)[0].argmax(axis=1) for _, X in self._batches(cells)]
        return np.concatenate(parts)

    def warn_of_empty_columns(self, cells: Floats) -> None:
        """No cell is missing."""

    @property
    def _mattering(self) -> Integers:
        return np.zeros(0, dtype=np.int64)

    def _batches(self, cells: Floats) -> Iterator[tuple[Floats, Floats]]:
        widest = max(self.policy.n_classes**2, len(self.outliers.references))  # type: ignore[attr-defined]
        for batch in in_batches(np.arange(len(cells)), widest):
            yield (rows := cells[batch]), rows
