"""The stage that measures how unlike the training rows a row is."""

from dataclasses import dataclass, replace

import numpy as np

from esmopt._typing import Floats
from esmopt.maps.distances import squared_distances
from esmopt.maps.softening import FLIP, Softening
from esmopt.rows import Rows

_MAX_REFERENCES = 6000
_MAX_WHITENED = 300
_NEIGHBOURS = 10
_BATCH_CELLS = 2_000_000

_FLOOR = 0.6
"""No distance is less than this share of that to the nearest row."""

_LOYALTY = 0.1
"""How much a blend of neighbours pays for each one's own distance."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Training rows, in coordinates where a step within a class is equally long in any direction.

    The distance of a row is that to the best blend of its ten nearest `references`. It is small
    along the surface that they lie on, and large off it and in holes. The columns `numeric` are
    whitened. A flag is scaled so that changing it moves a row by `flip`, which is less than rows
    usually lie apart: a rare value is then no outlier by itself.
    """

    softening: Softening
    numeric: np.ndarray
    whitening: Floats | None
    flip: float
    references: Floats

    @classmethod
    def fit(cls, rows: Rows, flags: np.ndarray, rng: np.random.Generator) -> "Neighbourhood":
        """Keep the distinct rows, or a sample of many. `flags` marks the two-valued columns."""
        softening, numeric = Softening.fit(rows.X, rows.weights), np.flatnonzero(~flags)
        X, codes, _ = rows.thinned(_MAX_REFERENCES, rng)
        X, distinct = np.unique(X, axis=0, return_index=True)
        values, codes, whitening = softening.transform(X)[:, numeric], codes[distinct], None
        if 0 < len(numeric) <= _MAX_WHITENED:
            for code in np.unique(codes):
                values[codes == code] -= values[codes == code].mean(axis=0)
            variances, directions = np.linalg.eigh(values.T @ values / len(values))
            typical = max(variances.mean(), 1e-3)
            whitening = directions * np.sqrt(2 * typical / (np.maximum(variances, 0) + typical))
        fitted = cls(softening, numeric, whitening, 0.0, X)
        points = fitted._embed(X)
        probes = slice(None, None, len(X) // 300 + 1)
        gaps = np.sqrt(squared_distances(points[probes], points))
        gaps = np.where(gaps > 1e-6, gaps, np.inf).min(axis=1)
        fitted = replace(fitted, flip=float(min(np.median(gaps) / 2, FLIP)))
        return replace(fitted, references=fitted._embed(X))

    def distances(self, X: Floats) -> Floats:
        """Return each row's distance."""
        widest = max(len(self.references), _NEIGHBOURS * X.shape[1])
        batches = np.array_split(X, min(len(X) * widest // _BATCH_CELLS + 1, len(X)))
        return np.concatenate([self._blend(self._embed(batch)) for batch in batches])

    def _embed(self, X: Floats) -> Floats:
        softened = self.softening.transform(X)
        values = softened[:, self.numeric]
        softened *= self.flip / FLIP
        softened[:, self.numeric] = values if self.whitening is None else values @ self.whitening
        return softened

    def _blend(self, points: Floats) -> Floats:
        """Minimise ‖Σ w v‖² + loyalty · Σ w² ‖v‖² with Σ w = 1; each v leads to a neighbour."""
        k = min(_NEIGHBOURS, len(self.references))
        nearest = np.argpartition(squared_distances(points, self.references), k - 1, axis=1)[:, :k]
        steps = self.references[nearest] - points[:, None]
        gram, diagonal = steps @ steps.mT, (slice(None), np.arange(k), np.arange(k))
        least = np.sqrt(gram[diagonal].min(axis=1))
        gram[diagonal] = gram[diagonal] * (1 + _LOYALTY) + 1e-20
        blended = 1 / np.sqrt(np.linalg.solve(gram, np.ones((k, 1))).sum(axis=(1, 2)))
        # In the middle of a hole, neighbours on all sides would blend to the row itself.
        return np.maximum(blended, _FLOOR * least)


@dataclass(frozen=True, eq=False)
class Novelty:
    """(distance + a flip for each unseen category) × (1 + 2 doubt) / `unit`.

    The doubt is how far the map's class scores are from those of any one class. Distance and doubt
    fail on different data, so their product finds more than either. `unit` makes 1 the median of
    the held-out rows. A row above `limit` is an outlier.
    """

    neighbourhood: Neighbourhood
    unit: float = 1.0
    limit: float = np.inf

    def scores(self, X: Floats, unseen: Floats, doubts: Floats) -> Floats:
        """Return the novelty of encoded rows, given how many unseen categories each has."""
        distances = self.neighbourhood.distances(X) + unseen * self.neighbourhood.flip
        return distances * (1 + 2 * doubts) / self.unit

    def calibrated(
        self, held_out: Floats, is_far: np.ndarray, rate: float | None, margin: float | None
    ) -> "Novelty":
        """Set the limit that a share `rate` of ordinary rows exceeds, counting those that are far.

        It is the conformal quantile of the `held_out` scores. Where they are too few to have one,
        it is `margin` times their largest.
        """
        unit = float(np.median(held_out[held_out > 1e-8])) if np.any(held_out > 1e-8) else 1.0
        if not rate or margin is None or not len(held_out):
            return replace(self, unit=unit)
        ordered = np.sort(held_out[~is_far])[::-1]
        allowed = int(rate * (len(held_out) + 1) + 1e-9) - 1 - int(is_far.sum())
        limit = max(margin, 1) * held_out.max()
        if allowed >= 0 and len(ordered):
            limit = ordered[min(allowed, len(ordered) - 1)]
        # One changed flag must never be enough, even where all held-out rows repeat a known one.
        return replace(
            self, unit=unit, limit=max(float(limit), 1.1 * self.neighbourhood.flip) / unit
        )


def doubts_of(scores: Floats) -> Floats:
    """Return the distance from each row of class scores to the nearest class's indicator."""
    return np.sqrt(np.maximum(np.sum(scores**2, axis=1) + 1 - 2 * scores.max(axis=1), 0))
