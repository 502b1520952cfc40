"""A measure of how unlike the training rows a row is."""

from dataclasses import dataclass, replace

import numpy as np

from esmopt._typing import Floats, Integers, Mask
from esmopt.maps.distances import squared_distances
from esmopt.maps.softening import FLIP, Softening
from esmopt.rows import Rows, glimpse, in_batches

MAX_REFERENCES = 6000

_MAX_WHITENED = 300
_NEIGHBOURS = 10

_FLOOR = 0.6
"""No distance is less than this share of that to the nearest row."""

_LOYALTY = 0.1
"""How much a blend of neighbours pays for each one's own distance."""

_MAX_SPACING = 3.0
"""No row counts as more isolated than this, so that a stray one cannot excuse all around it."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Training rows, in coordinates where a step within a class is equally long in any direction.

    The distance of a row is that to the best blend of its ten nearest `references`. It is small
    along the surface that they lie on, and large off it and in holes. The columns `numeric` are
    whitened. A flag is scaled so that changing it moves a row by `flip`, which is less than rows
    usually lie apart: a rare value is then no outlier by itself.

    `spacings` are the references' gaps to their nearest others, over the median gap. Where the
    neighbours' mean spacing exceeds 1, it divides the distance. Otherwise the rows of one diffuse
    class would set the limit for all.
    """

    softening: Softening
    numeric: Integers
    whitening: Floats | None
    flip: float
    references: Floats
    spacings: Floats

    @classmethod
    def fit(cls, rows: Rows, flags: Mask, rng: np.random.Generator) -> "Neighbourhood":
        """Keep the distinct rows, or a sample of many. `flags` marks the two-valued columns."""
        softening, numeric = Softening.fit(rows.X, rows.weights), np.flatnonzero(~flags)
        X, codes, _ = rows.thinned(MAX_REFERENCES, rng)
        X, distinct = np.unique(X, axis=0, return_index=True)
        values, codes, whitening = softening.transform(X)[:, numeric], codes[distinct], None
        if 0 < len(numeric) <= _MAX_WHITENED:
            for code in np.unique(codes):
                values[codes == code] -= values[codes == code].mean(axis=0)
            variances, directions = np.linalg.eigh(values.T @ values / len(values))
            typical = max(variances.mean(), 1e-3)
            whitening = directions * np.sqrt(2 * typical / (np.maximum(variances, 0) + typical))
        fitted = cls(softening, numeric, whitening, 0.0, X, np.ones(len(X)))
        points = fitted._embed(X)
        gaps = np.sqrt(squared_distances(glimpse(points, 300), points))
        gaps = np.where(gaps > 1e-6, gaps, np.inf).min(axis=1)
        fitted = replace(fitted, flip=float(min(np.median(gaps) / 2, FLIP)))
        points = fitted._embed(X)
        return replace(fitted, references=points, spacings=_spacings(points))

    def distances(self, X: Floats, units: Integers | None = None) -> Floats:
        """Return each row's distance. With `units`, the rows of other units are references too."""
        references, n_own = self.references, len(self.references)
        if units is not None:
            joining = np.unique(np.column_stack([units, X]), axis=0, return_index=True)[1]
            references = np.vstack([references, self._embed(X[joining])])
        widest, parts = max(len(references), _NEIGHBOURS * X.shape[1]), []
        for batch in in_batches(np.arange(len(X)), widest):
            points = self._embed(X[batch])
            squares, k = squared_distances(points, references), min(_NEIGHBOURS, n_own)
            nearest = np.argpartition(squares[:, :n_own], k - 1, axis=1)[:, :k]
            allowance = np.maximum(self.spacings[nearest].mean(axis=1), 1)
            if units is not None:
                squares[:, n_own:][units[batch, None] == units[joining]] = np.inf
                nearest = np.argpartition(squares, k - 1, axis=1)[:, :k]
            parts.append(_blend(references[nearest] - points[:, None]) / allowance)
        return np.concatenate(parts)

    def _embed(self, X: Floats) -> Floats:
        softened = self.softening.transform(X)
        values = softened[:, self.numeric]
        softened *= self.flip / FLIP
        softened[:, self.numeric] = values if self.whitening is None else values @ self.whitening
        return softened


def _spacings(points: Floats) -> Floats:
    """Return each point's gap to the nearest other one, over the median gap."""
    gaps = np.empty(len(points))
    for batch in in_batches(np.arange(len(points)), len(points)):
        squares = squared_distances(points[batch], points)
        squares[np.arange(len(batch)), batch] = np.inf
        gaps[batch] = np.sqrt(squares.min(axis=1).clip(1e-12, 1e300))
    return np.minimum(gaps / np.median(gaps), _MAX_SPACING)


def _blend(steps: Floats) -> Floats:
    """Minimise ‖Σ w v‖² + loyalty · Σ w² ‖v‖² with Σ w = 1, over each row's `steps` v."""
    k = steps.shape[1]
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

    def scores(
        self, X: Floats, unseen: Floats, doubts: Floats, units: Integers | None = None
    ) -> Floats:
        """Return the novelty of encoded rows, given how many unseen categories each has."""
        distances = self.neighbourhood.distances(X, units) + unseen * self.neighbourhood.flip
        return distances * (1 + 2 * doubts) / self.unit

    def calibrated(
        self, held_out: Floats, is_far: Mask, rate: float | None, margin: float | None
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
        limit = max(float(limit), 1.1 * self.neighbourhood.flip)
        return replace(self, unit=unit, limit=limit / unit)
