"""A factor with few columns, for the size term −tr. No matrix S̃ is formed.

The regulariser needs only LᵀL. A step in entry i, j of the factor is divided by the root of its
curvature. That is the active losses' weight, times the variance of axis i, times the mean square of
column j's images, plus the price of the trace. Along the lowest eigenvectors of the losses'
gradient C, the losses pay that price. Steps along those get variables of their own.
"""

from typing import Any, NamedTuple

import numpy as np

from esmopt._support.rows import simplex
from esmopt._typing import Floats, Integers
from esmopt.bounds.rows import total_weight
from esmopt.formulations import Problem
from esmopt.geometry.pairs import Loss
from esmopt.solvers.smooth.low_rank.principal_rows import PrincipalRows

_ALONG_AXES = 0.3
"""The factor on the curvature along a principal axis. It and the next two took the fewest passes in
a random search on eight problems."""

_ALONG_LOWEST = 2.5
"""The factor on the curvature along a lowest eigenvector."""

_EVERY_COLUMN = 0.05
"""The mean square that is added to each column's."""

_ALL_ACTIVE = 0.1
"""All losses count as active if their mean is this."""

_ACTIVITY = 0.6
"""Below that mean, the active share is taken to fall as this power of it."""

ALPHA_SMOOTHING = 0.05
"""The `alpha_smoothing` of :meth:`Pairs.image_loss`, over the smoothing width. At a low rank the
images of many rows coincide. With none, a quarter of small kernel problems then stall at soft
weights, and the default weights take 70% more steps. Any value from 0.01 to 0.1 serves."""

_NOISE = 0.3
"""The size of a cold start's random columns. A column of zeros would have no gradient."""

_CONSTANT = (0.1, 0.6)
"""The least and the greatest square of its constant, which leave room for the other columns."""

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
    The columns may be `n_factors` independent factors side by side, each with its own regulariser.
    """

    def __init__(
        self,
        problem: Problem,
        rows: PrincipalRows,
        factor: Floats,
        losses: float = np.inf,
        lowest: Directions | None = None,
        n_factors: int = 1,
    ) -> None:
        self.problem, self.rows, dtype = problem, rows, rows.dtype
        self._origin, total = factor.astype(dtype), total_weight(problem) + 1e-300
        active = total * min(losses / total / _ALL_ACTIVE, 1.0) ** _ACTIVITY
        squares = rows.variances @ np.square(factor, dtype=float)
        rank = factor.shape[1] // n_factors
        self._owners = np.arange(n_factors).repeat(rank)
        gram = rows.gram(factor[:, :rank])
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
        (value, smoothed, slope), own = losses, self.rows.uncentred(factor)
        base, base_slope = _regulariser(self.problem, own, self._owners)
        slope = slope + self.rows.centred_slope(base_slope)
        gradient = (slope * self._scales).ravel()
        if self._low_scales.size:
            gradient = np.append(gradient, self._low.T @ slope * self._low_scales)
        return Loss(value + base, smoothed + base, gradient)

    def as_step(self, slopes: Floats) -> Floats:
        """Return gradients in V, scaled as a step of the least column would be."""
        return slopes * self._scales.max(axis=1, keepdims=True) ** 2


def _regulariser(problem: Problem, factor: Floats, owners: Integers) -> tuple[float, Floats]:
    """Sum the regularisers of the factors that the columns belong to. Also return the gradient."""
    if problem.norm.schatten == 1:
        traces = np.bincount(owners, np.ones(len(factor)) @ np.square(factor))
        bases, prices = of_trace(problem, traces)
        return float(bases.sum()), (2 * prices[owners]).astype(factor.dtype) * factor
    c3, gram = problem.weights.c3, factor.T @ factor * (owners[:, None] == owners)
    base = c3 * float(np.vdot(gram, gram)) / 2 - float(gram.trace())
    return base, factor @ (2 * c3 * gram) - 2 * factor


def of_trace(problem: Problem, trace: Any) -> tuple[Any, Any]:
    """Return the regulariser −τ + c3·τ²/2 at a trace τ or at each of several, and its slope."""
    c3 = problem.weights.c3
    # Any trace that the regulariser wants beyond this goes outside the rows' span.
    trace = np.maximum(trace, 1 / c3) if problem.frame.has_outside else trace
    return trace * (c3 * trace / 2 - 1), c3 * trace - 1


def losses_at(
    problem: Problem, rows: PrincipalRows, factor: Floats, width: float, rank: int | None = None
) -> Loss:
    """Return the losses at the first `rank` columns of a factor, and 2C times all its columns."""
    weights, images, alpha_smoothing = (
        problem.weights.hinges,
        rows.times(factor),
        ALPHA_SMOOTHING * width,
    )
    loss = problem.pairs.image_loss(images, weights, width, problem.penalty, rank, alpha_smoothing)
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
    """Return a ridge fit to the vertices of a simplex, a constant column, and small random ones.

    With two classes, the fit is a slab along a ridge discriminant. A constant costs the least
    trace, so it is as large as the margin m allows. If the rows have q = 1 + m, and the cosine
    between two vertices is 2h − 1, their midpoint has q = c² + h(1 + m − c²), which is 1 − m.
    """
    pairs, n_classes, margin = problem.pairs, len(problem.pairs.classes), -problem.loss.corner
    targets = _NOISE * np.random.default_rng(0).normal(size=(len(pairs.points), rank))
    vertices = np.repeat(simplex(n_classes)[:, :rank], pairs.counts, axis=0)
    shares, n_leading = pairs.by_class(pairs.class_weights)[:, None], vertices.shape[1]
    targets[:, n_leading:] /= np.sqrt(n_leading)
    targets[:, :n_leading] = vertices / shares * pairs.weights.sum() / n_classes
    factor = regressed(problem, rows, targets, index)
    h = (1 - 1 / (n_classes - 1)) / 2
    square = float(np.clip((1 - margin - h * (1 + margin)) / (1 - h), *_CONSTANT))
    radius = float(np.sum(rows.variances @ factor[:, :n_leading] ** 2)) ** 0.5
    factor[:, :n_leading] *= np.sqrt(1 + margin - square) / max(radius, 0.1)
    factor[:, n_leading : n_leading + 1] *= _NOISE**2
    factor[0, n_leading : n_leading + 1] = np.sqrt(square)
    return factor
