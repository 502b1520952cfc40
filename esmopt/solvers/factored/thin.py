"""A factor with few columns, for the size term −tr. No matrix S̃ is formed.

The regulariser needs only LᵀL. A step in entry i, j of the factor is divided by the root of its
curvature. That is the active losses' weight, times the variance of axis i, times the mean square of
column j's images, plus the price of the trace. Along the lowest eigenvectors of the losses'
gradient C, the losses pay that price. Steps along those get variables of their own.
"""

from typing import Any, NamedTuple

import numpy as np

from esmopt._typing import Floats
from esmopt.bounds.rows import total_weight
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.geometry.principal_rows import PrincipalRows

_ALONG_AXES, _ALONG_LOWEST, _EVERY_COLUMN = 0.3, 2.5, 0.05
"""The factors on the two kinds of curvature, and the mean square that is added to each column's.
These three took the fewest passes in a random search on eight problems."""

_ALL_ACTIVE, _ACTIVITY = 0.1, 0.6
"""All losses count as active if their mean is the first number. Below it, the active share is taken
to fall as this power of the mean."""

SAG = 0.05
"""The sag of :meth:`Pairs.image_loss`, over the smoothing width. At a low rank the images of many
rows coincide. With no sag, a quarter of small kernel problems then stall at soft weights, and the
default weights take 70% more steps. Any value from 0.01 to 0.1 serves."""

_LEAST_ROOM = 1e-3
"""No direction is taken to be flatter than this fraction of the trace's price."""


class Directions(NamedTuple):
    """Directions of unit length, lowest first, and the slope of the losses along each."""

    slopes: Floats
    vectors: Floats

    def first(self, count: int) -> "Directions":
        """Return the lowest few."""
        return Directions(self.slopes[:count], self.vectors[:, :count])


class ThinFactor:
    """The map from a point to a factor V in the coordinates of `rows`. The point 0 is `factor`.

    `losses` is their sum near that factor, and `lowest` holds eigenvectors of their gradient there.
    """

    def __init__(
        self,
        problem: Problem,
        rows: PrincipalRows,
        factor: Floats,
        losses: float = np.inf,
        lowest: Directions | None = None,
    ) -> None:
        self.problem, self.rows, dtype = problem, rows, rows.dtype
        self._origin, total = factor.astype(dtype), total_weight(problem) + 1e-300
        active = total * min(losses / total / _ALL_ACTIVE, 1.0) ** _ACTIVITY
        squares, gram = rows.variances @ np.square(factor, dtype=float), rows.gram(factor)
        norm = gram.trace() if problem.norm.schatten == 1 else np.linalg.norm(gram)
        price = max(problem.weights.c3 * float(norm), 1.0)
        bends = _ALONG_AXES * active * np.outer(rows.variances, squares + _EVERY_COLUMN)
        bends += price * (1 + rows.shift[:, None] ** 2)
        self._scales = np.sqrt(problem.unit / (2 * bends)).astype(dtype)
        self._low, self._low_scales = self._origin[:, :0], self._scales[:0]
        if lowest is not None:
            rooms = lowest.slopes + price - 1
            vectors = lowest.vectors / np.sqrt(np.abs(rooms) + max(-rooms[0], _LEAST_ROOM * price))
            variances, turn = np.linalg.eigh(vectors.T * rows.variances @ vectors)
            bends = 1 + _ALONG_LOWEST * active * np.outer(np.maximum(variances, 0), squares)
            self._low = (vectors @ turn).astype(dtype)
            self._low_scales = np.sqrt(problem.unit / (2 * bends)).astype(dtype)
        self.start = np.zeros(factor.size + self._low_scales.size, dtype)

    def factor(self, point: Floats) -> Floats:
        """Return V."""
        own, low = point[: self._scales.size], point[self._scales.size :]
        factor = self._origin + own.reshape(self._scales.shape) * self._scales
        if low.size:
            factor += self._low @ (low.reshape(self._low_scales.shape) * self._low_scales)
        return factor

    def evaluate(self, point: Floats, width: float) -> tuple[None, Loss]:
        """Return an estimate of the objective with its gradient, as the driver takes them."""
        factor = self.factor(point)
        return None, self.completed(factor, losses_at(self.problem, self.rows, factor, width))

    def completed(self, factor: Floats, losses: Loss) -> Loss:
        """Add the regulariser to the losses at a factor, and turn the gradient into the point's."""
        problem, (value, smoothed, slope) = self.problem, losses
        own, c3 = self.rows.uncentred(factor), problem.weights.c3
        if problem.norm.schatten == 1:
            trace = float(np.einsum("ij,ij->", own, own, dtype=np.float64))
            # Any trace that the regulariser wants beyond this goes outside the rows' span.
            trace = max(trace, 1 / c3) if problem.frame.has_outside else trace
            base, pull = trace * (c3 * trace / 2 - 1), 2 * (c3 * trace - 1) * own
        else:
            gram = own.T @ own
            base = c3 * float(np.vdot(gram, gram)) / 2 - float(gram.trace())
            pull = own @ (2 * c3 * gram) - 2 * own
        slope = slope + self.rows.centred_slope(pull)
        gradient = (slope * self._scales).ravel()
        if self._low_scales.size:
            gradient = np.append(gradient, self._low.T @ slope * self._low_scales)
        return Loss(value + base, smoothed + base, gradient)

    def as_step(self, slopes: Floats) -> Floats:
        """Return gradients in V, scaled as a step of the least column would be."""
        return slopes * self._scales.max(axis=1, keepdims=True) ** 2


def losses_at(
    problem: Problem, rows: PrincipalRows, factor: Floats, width: float, rank: int | None = None
) -> Loss:
    """Return the losses at the first `rank` columns of a factor, and 2C times all its columns."""
    weights, images, sag = problem.weights.hinges, rows.times(factor), SAG * width
    loss = problem.pairs.image_loss(images, weights, width, problem.penalty, rank, sag)
    return loss._replace(gradient=rows.transposed_times(loss.gradient))


def regressed(
    problem: Problem, rows: PrincipalRows, images: Floats, index: Any = np.s_[:]
) -> Floats:
    """Return a factor whose images are near the given ones, by ridge regression on each axis.

    The problem's rows are those of `rows` at `index`.
    """
    weights, n_axes = problem.pairs.weights, rows.n_axes
    softness = np.sqrt(problem.weights.c3 / (total_weight(problem) + 1e-300))
    ridge = np.full(len(rows.variances), 3 * softness)
    ridge[0] = 0.0
    # Beyond the axes the columns are correlated, but no combination varies more than an axis.
    ridge[1 + n_axes :] += rows.variances[1 : 1 + n_axes].min()
    weighted = np.zeros((rows.n_rows, images.shape[1]), rows.dtype)
    weighted[index] = weights[:, None] / weights.sum() * images
    return rows.transposed_times(weighted) / (rows.variances + ridge + 1e-300)[:, None]


def first_factor(problem: Problem, rows: PrincipalRows, rank: int, index: Any = np.s_[:]) -> Floats:
    """Return a slab along a ridge discriminant, with small random columns beside it."""
    pairs = problem.pairs
    signs = np.repeat([1.0, -1.0], pairs.counts) / np.repeat(pairs.class_weights, pairs.counts)
    targets = 0.3 * np.random.default_rng(0).normal(size=(len(signs), rank))
    targets[:, 0] = signs * pairs.weights.sum() / 2
    factor = regressed(problem, rows, targets, index)
    factor[:, 0] *= 1.3 / max(float(rows.variances @ factor[:, 0] ** 2) ** 0.5, 0.1)
    factor[0, 1:2] = 0.3
    return factor
