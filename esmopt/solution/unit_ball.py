"""The coordinates in which an ellipsoid is the unit ball, and their correlations with columns.

With S̃ = LLᵀ, the map u = Lᵀx̃ gives ‖u‖² = q(x). Any rotation of L does so too. The one chosen here
makes the coordinates uncorrelated over the training rows, and orders them by their variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from esmopt._support.rows import glimpse, in_batches
from esmopt._support.sparse_rows import SparseRows, column_moments
from esmopt._support.symmetric import EPSILON, factorize
from esmopt._typing import Floats
from esmopt.data.frame import Frame
from esmopt.data.kernel_frame import KernelFrame
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.separation import SeparationRule

_CONSTANT = 1e-6
"""A coordinate is constant if it varies by less than this fraction of the rows' radius. The one
outside the span is the root of a rounding error on the training rows."""

_N_LEADING = 3
"""The columns that are named for a coordinate."""

_KNOWN_ROWS = 2000
"""The training rows that give a solution's own view of its leading columns."""


@dataclass(frozen=True, eq=False)
class UnitBall:
    """The map of an ellipsoid to the unit ball. `factor` is L, in the ellipsoid's frame."""

    ellipsoid: Ellipsoid
    factor: Floats

    @classmethod
    def of(cls, rule: SeparationRule) -> "UnitBall":
        """Find the coordinates of a rule's ellipsoid, on the training rows that it keeps."""
        ellipsoid, rows = rule.ellipsoid, rule.pairs
        shares = rows.weights / rows.weights.sum()
        factor = _full_columns(ellipsoid)
        images = rows.points @ factor
        centred = images - (mean := shares @ images)
        turn = np.linalg.eigh(centred.T * shares @ centred)[1][:, ::-1]
        # Each coordinate grows with the classes' order, or else is positive on average.
        trends = shares * rows.codes @ centred @ turn
        signs = np.where(np.where(np.abs(trends) > _CONSTANT, trends, mean @ turn) < 0, -1, 1)
        return cls(ellipsoid, factor @ turn * signs)

    def transform(self, X: Floats) -> Floats:
        """Return the coordinates of checked rows. Any part of q outside the span comes last."""
        frame, beyond, parts = self.ellipsoid.frame, self.ellipsoid.beyond, []
        for batch in in_batches(np.arange(len(X)), len(self.factor)) if len(X) else [slice(0)]:
            points, distances = frame.embed(X[batch])
            outside = [np.sqrt(beyond * distances)[:, None]] if beyond and frame.has_outside else []
            parts.append(np.hstack([points @ self.factor, *outside]))
        return np.vstack(parts)

    def own_correlations(self, rule: SeparationRule) -> Floats | None:
        """Return :func:`correlations` on the training rows that are kept, if they have columns."""
        frame = self.ellipsoid.frame
        if isinstance(frame, KernelFrame):
            if not frame.kernel.takes_measurements:
                return None
            rows = glimpse(frame.references, _KNOWN_ROWS)
            points = replace(frame, columns=Frame.identity(frame.n_features)).coordinates(rows)
        else:
            points, basis = glimpse(rule.pairs.points, _KNOWN_ROWS), frame.affine("columns").basis
            rows = points[:, 1:] if basis is None else points[:, 1:] @ basis.T
        return correlations(rows, points @ self.factor[:, :2])


def _full_columns(ellipsoid: Ellipsoid) -> Floats:
    """Return a factor of S̃ with no column of zeros. Each of its rows has a small relative error."""
    core, frame = ellipsoid.core, ellipsoid.frame
    is_used = core.diagonal() > 0
    if isinstance(frame, KernelFrame):
        is_used[1:] &= frame.projection.any(axis=0)  # no row has a part along a spare axis
    units = np.sqrt(core.diagonal()[is_used])
    balanced = factorize(np.clip(core[np.ix_(is_used, is_used)] / units / units[:, None], -1, 1))
    kept = balanced[:, np.sum(balanced**2, axis=0) > len(core) * EPSILON]
    factor = np.zeros((len(core), max(kept.shape[1], 1)))
    factor[is_used, : kept.shape[1]] = kept * units[:, None]
    return factor


def correlations(X: Floats, coordinates: Floats) -> Floats:
    """Return the correlation of each column with each coordinate: 0 where either is constant."""
    radius = np.sqrt(np.mean(np.sum(coordinates**2, axis=1)))
    centred = coordinates - coordinates.mean(axis=0)
    spreads, (means, variances) = centred.std(axis=0), column_moments(X)
    centred /= np.where(spreads > _CONSTANT * radius, spreads, np.inf) * len(X)
    products = X.matrix.T @ centred if isinstance(X, SparseRows) else (X - means).T @ centred
    return np.clip(products / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None], -1, 1)


def leading_columns(
    of_coordinate: Floats, names: Sequence[str] | None, separator: str = ", "
) -> str:
    """Name the columns that are most correlated with one coordinate."""
    order = np.argsort(-np.abs(of_coordinate), kind="stable")[:_N_LEADING]
    named = (
        f"{names[n] if names else f'x{n}'} ({of_coordinate[n]:+.2f})"
        for n in order
        if of_coordinate[n]
    )
    return separator.join(named).replace("(-", "(−")
