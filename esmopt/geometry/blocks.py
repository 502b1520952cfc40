"""A block of segments as plain arrays, in which the bounds walk over the pairs."""

from typing import Any, NamedTuple

import numpy as np

from esmopt._typing import Floats, Integers


class Block(NamedTuple):
    """The segments from the rows `first` to the rows `second`, with their hinges' weights.

    `second` is a range that all the first rows share, or a table of each one's own partners. The
    excess of each segment is sign · (q − 1). `alphas` holds their positions, if those are fixed.
    """

    first: slice
    second: slice | Integers
    sign: float
    weights: Floats
    alphas: Floats | None

    @property
    def place(self) -> tuple[Any, Any]:
        """The index of the segments in an array of rows × rows."""
        if isinstance(self.second, slice):
            return self.first, self.second
        return np.arange(self.first.start, self.first.stop)[:, None], self.second

    def products(self, left: Any, right: Any) -> Any:
        """Return left[i] · right[j] for each segment (i, j). Both may be enclosures."""
        if isinstance(self.second, slice):
            return left[self.first] @ right[self.second].mT
        return (right[self.second] @ left[self.first][..., None])[..., 0]

    def combined(self, amounts: Floats, points: Floats) -> Floats:
        """Return Σⱼ amounts[i, j] · points[j] for each first row i."""
        if isinstance(self.second, slice):
            return amounts @ points[self.second]
        return (amounts[:, None] @ points[self.second])[:, 0]

    def by_row(self, of_first: Floats, of_second: Floats) -> list[tuple[slice, Floats]]:
        """Add up two numbers of each segment, by its first and by its second row."""
        if isinstance(self.second, slice):
            return [(self.first, of_first.sum(axis=1)), (self.second, of_second.sum(axis=0))]
        sums = np.bincount(self.second.ravel(), of_second.ravel()).astype(float)
        return [(self.first, of_first.sum(axis=1)), (slice(len(sums)), sums)]
