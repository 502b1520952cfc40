"""The outlier score: how unlike the training rows a row is.

A row is approximated by an affine combination, or *blend*, of its nearest training rows. Its *gap*
is the residual. The gap is small if the row lies on the same surface as its neighbours, and large
if it lies off that surface, in a hole, or far away. The row's novelty is the length of its gap,
divided by the typical distance between its neighbours.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esmopt._support.rows import LabelledRows, glimpse, in_batches
from esmopt._typing import Floats, Integers, Mask
from esmopt.parts.learned.distances import squared_distances
from esmopt.parts.learned.softening import FLIP, Softening

NEIGHBOURS = 10
"""The rows in a blend: enough to span a surface of several dimensions, and still local."""

_LOYALTY = 0.1
"""A ridge on each neighbour's coefficient, times its squared distance. It limits extrapolation."""

_NEAREST = 0.4
"""This multiple of the distance to the nearest row is added to the gap, in quadrature. In the
middle of a hole, neighbours on all sides would otherwise blend to the row itself."""

_DOUBT = 2.0
"""The novelty is multiplied by 1 + _DOUBT × the map's doubt. The gap and the doubt miss different
outliers."""

_MAX_WHITENED = 300
"""Past this many columns, their correlations are not worth estimating."""

_STEP_ROWS = 300
"""The number of rows from which the usual distance to the nearest row is estimated."""


class Gaps(NamedTuple):
    """For some rows: the squared gap by feature, the neighbours' spacing, each class's distance."""

    squares: Floats
    spacings: Floats
    to_classes: Floats


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinates of the outlier test, in which each class is roughly round.

    They keep the features `watched`, soften them, and multiply them by `scaling`, which is a matrix
    or its diagonal. Changing a binary feature moves a row by `flip`. That is less than the usual
    distance between rows, so a rare value alone does not make an outlier.
    """

    watched: Integers
    softening: Softening
    scaling: Floats
    flip: float

    @classmethod
    def fit(cls, rows: LabelledRows, watched: Integers, flags: Mask) -> "Space":
        """Fit on encoded rows. `flags` marks those of the watched features that have two values."""
        softening = Softening.fit(rows.X[:, watched], rows.weights)
        values, scaling = softening.transform(rows.X[:, watched]), np.where(flags, 0.0, 1.0)
        if 0 < np.sum(~flags) <= len(watched) <= _MAX_WHITENED:
            offsets, scaling = within_classes(values[:, ~flags], rows.codes), np.diag(scaling)
            variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
            # Each variance is averaged with their mean, since the small ones are mostly chance.
            typical = max(variances.mean(), 1e-3)
            shrunk = np.sqrt(2 * typical / (np.maximum(variances, 0) + typical))
            # Turned back, each coordinate still belongs to one column.
            scaling[np.ix_(~flags, ~flags)] = axes * shrunk @ axes.T
        points = cls(watched, softening, scaling, 0.0).embed(rows.X)
        flip = min(float(np.median(nearest_steps(glimpse(points, _STEP_ROWS), points))) / 2, FLIP)
        scaling[(np.flatnonzero(flags),) * scaling.ndim] = flip / FLIP
        return cls(watched, softening, scaling, flip)

    def embed(self, X: Floats) -> Floats:
        """Return encoded rows in these coordinates."""
        values = self.softening.transform(X[:, self.watched])
        return values @ self.scaling if self.scaling.ndim == 2 else values * self.scaling


@dataclass(frozen=True, eq=False)
class Novelty:
    """The outlier test. Its `references` are training rows in a :class:`Space`.

    They are sorted by class, and the classes begin at the indices `starts`. A row is an outlier if
    its novelty exceeds `limit`, and its distance from every class is at least that class's `reach`.
    `rate` is the expected fraction of outliers among ordinary rows.
    """

    space: Space
    references: Floats
    starts: Integers
    spacings: Floats
    reach: Floats
    limit: float = np.inf
    rate: float = 0.0

    def gaps(self, X: Floats, hidden: Mask | None = None) -> Gaps:
        """Return the gaps of encoded rows. `hidden` marks references that a row must not use."""
        points = self.space.embed(X)
        distances = squared_distances(points, self.references)
        if hidden is not None:
            distances[hidden] = np.inf
        k = min(NEIGHBOURS, len(self.references))
        nearest = np.argpartition(distances, k - 1, axis=1)[:, :k]
        first = distances.argmin(axis=1)[:, None]
        nearest = np.where(np.isinf(np.take_along_axis(distances, nearest, 1)), first, nearest)
        steps = self.references[nearest] - points[:, None]
        # The blend minimises ‖Σ w v‖² + loyalty · Σ w² ‖v‖² over its steps v, with Σ w = 1.
        gram = steps @ steps.mT * (1 + _LOYALTY * np.eye(k)) + 1e-20 * np.eye(k)
        blend = np.linalg.solve(gram, np.ones((k, 1))).mT
        blend /= blend.sum(axis=2, keepdims=True)
        squares = (blend @ steps) ** 2 + _LOYALTY * blend**2 @ steps**2
        squares += (_NEAREST * (self.references[first] - points[:, None])) ** 2
        to_classes = np.sqrt(np.minimum.reduceat(distances, self.starts, axis=1))
        return Gaps(squares[:, 0], self.spacings[nearest].mean(axis=1), to_classes)

    def lengths(self, gaps: Gaps, unseen: Floats, doubts: Floats) -> Floats:
        """Return the novelty of rows with these gaps, numbers of unseen levels, and doubts."""
        lengths = np.sqrt(gaps.squares.sum(axis=1)) + unseen * self.space.flip
        return lengths * (1 + _DOUBT * doubts) / gaps.spacings

    def judge(self, lengths: Floats, to_classes: Floats) -> Mask:
        """Tell which rows are outliers, given their novelty and their distance from each class."""
        return (lengths > self.limit) & (to_classes >= self.reach).all(axis=1)

    def scores(self, X: Floats, unseen: Floats, doubts: Floats) -> Floats:
        """Return the novelty of encoded rows."""
        return self.lengths(self._all_gaps(X), unseen, doubts)

    def find(self, X: Floats, unseen: Floats, doubts: Floats) -> Mask:
        """Tell which encoded rows are outliers."""
        if np.isinf(self.limit):
            return np.zeros(len(X), dtype=bool)
        gaps = self._all_gaps(X)
        return self.judge(self.lengths(gaps, unseen, doubts), gaps.to_classes)

    def blame(self, X: Floats) -> tuple[Floats, float]:
        """Return what each feature adds to each row's squared gap, and what a new level adds."""
        squares = np.zeros(X.shape)
        squares[:, self.space.watched] = self._all_gaps(X).squares
        return squares, self.space.flip**2

    def _all_gaps(self, X: Floats) -> Gaps:
        batches = in_batches(X, max(len(self.references), NEIGHBOURS * X.shape[1]))
        return Gaps(*map(np.concatenate, zip(*map(self.gaps, batches), strict=True)))


def within_classes(points: Floats, codes: Integers) -> Floats:
    """Take each class's mean off its points, in place, and return them."""
    for code in np.unique(codes):
        points[codes == code] -= points[codes == code].mean(axis=0)
    return points


def nearest_steps(points: Floats, others: Floats) -> Floats:
    """Return each point's distance to the nearest of the `others` that is not equal to it."""
    squares = (squared_distances(batch, others) for batch in in_batches(points, len(others)))
    least = [np.min(part, axis=1, where=part > 1e-10, initial=np.inf) for part in squares]
    return np.sqrt(np.concatenate(least))
