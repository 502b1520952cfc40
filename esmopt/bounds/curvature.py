"""The proof of a bound in many columns: a quadratic below the objective, and its Cholesky factor.

Any multipliers give such a quadratic. If it is convex, its minimum is a lower bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack

from esmopt._support.symmetric import EPSILON, places, products, to_matrix, to_vector, triangle
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure, stretch
from esmopt.bounds.hinges import Plane, Tangents, plane_of_rows, plane_of_segments
from esmopt.bounds.paraboloid import Paraboloid
from esmopt.bounds.rows import exact_rows
from esmopt.bounds.shape import plane_of_shape
from esmopt.formulations import Problem
from esmopt.formulations.feasible import Normal
from esmopt.geometry.bending import bends_at
from esmopt.geometry.blocks import Block
from esmopt.geometry.pairs import map_points

_SHARES = (1.0, 0.99, 0.96, 0.85, 0.5, 0.0)
"""The factors on the pairs' multipliers that are tried in turn, until the quadratic is convex."""

_ROWS = 2000
"""The rows whose products are held at once: 34 MB in 64 columns."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The multipliers of a bound, in the coordinates of a :class:`Paraboloid`.

    `of_pairs` has the shape (3, positives, negatives): each pair's multiplier, β and τ. The
    multiplier of S̃ ⪰ 0 is RRᵀ, for R = `on_cone`. `within` has the tangents of cohesion. `normal`
    is the shape's multiplier, in the problem's own coordinates.
    """

    anchor: Floats
    of_pairs: Floats
    on_rows: Floats
    on_cone: Floats
    within: Sequence[Tangents] = ()
    normal: Normal | None = None


class Bends(NamedTuple):
    """For each pair: its valid multiplier, its α, and the six numbers of its bend times that."""

    multipliers: Floats
    alphas: Floats
    bends: Floats

    @classmethod
    def of(cls, problem: Problem, rows: Floats, found: Multipliers) -> "Bends":
        """Build them from β and τ. `rows` are in the coordinates of the anchor."""
        first, second = problem.pairs.classes
        mapped, forms = map_points(rows, (found.anchor + found.anchor.T) / 2)
        numbers = np.unique(problem.pairs.points, axis=0, return_inverse=True)[1].ravel()
        are_twins, level = numbers[first, None] == numbers[second], 1 + problem.loss.corner
        crosses = mapped[first] @ rows[second].T
        return cls(*bends_at(forms, crosses, are_twins, found.of_pairs, level))


class Proof(NamedTuple):
    """A lower bound, and the factor `share` on the pairs' multipliers that it used.

    The objective of S̃ is also at least bound + convexity · (‖S̃ − centre‖ − drift)² / 2. `margin`
    is the allowance for rounding errors that was subtracted from the bound.
    """

    bound: float
    share: float
    centre: Floats
    convexity: float
    drift: float
    margin: float

    def ceiling(self, objective: float) -> float:
        """Return a bound on F's eigenvalues in every matrix that is as good as `objective`."""
        room = max(objective - self.bound, 0.0) + 1e-9 * abs(objective)
        radius = math.sqrt(2 * room / self.convexity) + self.drift
        return (1 + 1e-9) * (float(np.linalg.eigvalsh(self.centre[1:, 1:])[-1]) + radius)


def prove(problem: Problem, below: Paraboloid, found: Multipliers) -> Proof | None:
    """Return the bound that some multipliers prove, or None if they prove none."""
    # The exact rotation is the orthogonal matrix nearest to the stored one, which is this near.
    skew = np.full(below.rotation.shape, stretch(below.rotation))
    rotation = Enclosure(below.rotation, skew)
    rows = exact_rows(problem) @ rotation
    positives, negatives = (rows.mid[side] for side in problem.pairs.classes)
    pairs = Bends.of(problem, rows.mid, found)
    bent = bend_hessian(positives, negatives, pairs.bends)
    on_diagonal = below.curvature[triangle(problem.dimension)[:2]]
    regulariser, slope = below.at(found.anchor)
    error, error_curvature = _rounding(problem, below, found.anchor, pairs, float(skew[0, 0]))
    for share in _SHARES:
        hessian = -share * bent
        hessian[np.diag_indices_from(hessian)] += on_diagonal - error_curvature
        if not (factored := _factor(hessian)):
            continue
        factor, convexity = factored
        constant, linear = _plane(problem, rows, found, pairs, share)
        if found.normal is not None:
            of_shape = plane_of_shape(problem, found.normal)
            constant += of_shape.constant
            linear += of_shape.linear.seen_from(rotation)
        gradient = to_vector(slope + linear.mid)
        move = -cho_solve((factor, True), gradient, check_finite=False)
        # The move need not be exact: what is left of the gradient is charged for, with its error.
        left, doubt = gradient + hessian @ move, np.linalg.norm(linear.radius)
        drift = float(np.linalg.norm(left) + doubt) / convexity
        value = constant + linear.dot(found.anchor) + regulariser + (gradient + left) @ move / 2
        margin = error + error_curvature * (move @ move) + doubt * np.linalg.norm(move)
        margin += convexity * drift**2 / 2
        if math.isfinite(bound := float((value - margin).lower)):
            centre = found.anchor + to_matrix(move)
            return Proof(bound, share, centre, convexity, drift, float(value.mid) - bound)
    return None


def _plane(
    problem: Problem, rows: Enclosure, found: Multipliers, pairs: Bends, share: float
) -> Plane:
    """Return the Lagrangian's linear part, with the pairs' multipliers scaled by `share`."""
    form, n_pairs = problem.loss.hinge_form, pairs.alphas.size
    assert form is not None
    of_pairs, of_rows = np.split(problem.hinge_weights, [n_pairs])
    block = Block(*problem.pairs.sides, 1.0, of_pairs.reshape(pairs.alphas.shape), None)
    slopes = share * pairs.multipliers / np.where(block.weights > 0, block.weights, 1)
    across = Tangents(block, pairs.alphas, 1 - pairs.alphas, slopes)
    plane = plane_of_segments(form, rows, [across, *found.within])
    slopes = found.on_rows / np.where(of_rows > 0, of_rows, 1)
    constant, linear = plane.plus(plane_of_rows(form, rows, of_rows, slopes))
    return Plane(constant, linear - Enclosure.of(found.on_cone) @ found.on_cone.T)


def bend_hessian(positives: Floats, negatives: Floats, bends: Floats) -> Floats:
    """Return the Hessian of the sum of all bends, in the vector of Δ.

    Every term has a factor that depends on one row alone, so the sum over the other class is a
    matrix product. That makes the cost rows × entries², and not pairs × entries².
    """
    if len(positives) > len(negatives):
        return bend_hessian(negatives, positives, bends[[5, 4, 2, 3, 1, 0]].mT)
    aa, ak, ab, kk, kb, bb = bends
    squares = products(positives, positives)
    from_b = aa.sum(axis=1)[:, None] / 2 * squares + products(positives, ak @ negatives)
    from_k, half = np.zeros_like(squares), np.zeros((squares.shape[1],) * 2)
    for start in range(0, len(negatives), _ROWS):
        part = slice(start, start + _ROWS)
        ends = products(negatives[part], negatives[part])
        from_b += ab[:, part] @ ends
        from_k += kk[:, part] @ ends
        mixed = products(negatives[part], kb[:, part].T @ positives)
        half += ends.T @ (bb[:, part].sum(axis=0)[:, None] / 2 * ends + mixed)
    half += squares.T @ from_b
    # k² is Σ Δᵢⱼ Δₖₗ (xᵢxₖ)(zⱼzₗ): the same kind of product, with its indices exchanged.
    (rows, columns, factors), place = triangle(positives.shape[1]), places(len(half))
    exchanged = (squares / factors).T @ (from_k / factors)
    exchanged += exchanged.T
    for entry, (i, j) in enumerate(zip(rows, columns, strict=True)):
        block = exchanged[place[i]][:, place[j]]
        half[entry] += (block + block.T)[rows, columns] * (factors * factors[entry] / 8)
    return 2 * (half + half.T)


def _factor(hessian: Floats) -> tuple[Floats, float] | None:
    """Return the Cholesky factor and a proven lower bound on the eigenvalues, or None."""
    factor, failed = lapack.dpotrf(hessian, lower=True, clean=False)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    vector = np.random.default_rng(0).normal(size=len(hessian))
    for _ in range(12):
        vector = cho_solve((factor, True), vector / np.linalg.norm(vector), check_finite=False)
    for convexity in np.array([0.9, 0.5, 0.05]) / np.linalg.norm(vector):
        shifted = hessian.copy()
        shifted[np.diag_indices_from(shifted)] -= convexity
        if convexity > 0 and not lapack.dpotrf(shifted.T, clean=False, overwrite_a=True)[1]:
            return factor, float(convexity)
    return None


def _rounding(
    problem: Problem, below: Paraboloid, anchor: Floats, bent: Bends, skew: float
) -> tuple[float, float]:
    """Return e and h such that rounding moves the quadratic terms by under e + h ‖Δ‖² / 2.

    A sum of n products is off by at most n·ε times the sum of their sizes. No chain of operations
    here, the Cholesky factor's included, is longer than the rows and the entries together, and a
    form is at most ‖x̃‖² ‖S̃‖. The bends were taken at forms that are off by as much, and by the
    `skew` of the rotation, which shifts each pair's inequality along its slope and its bend.
    """
    pairs, norm = problem.pairs, np.linalg.norm
    lengths = np.sum(pairs.points**2, axis=1)
    reach = np.maximum.outer(*(lengths[rows] for rows in pairs.classes))
    size = float(norm(anchor) + norm(below.centre))
    linear = np.vdot(bent.multipliers, reach) + norm(below.gradient)
    quadratic = 4 * np.vdot(np.abs(bent.bends).sum(axis=0), reach**2) + below.curvature.sum()
    error = 4 * ((len(lengths) + problem.dimension**2 + 50) * EPSILON + skew)
    # ‖S̃‖ ≤ size + ‖Δ‖, and (size + ‖Δ‖)² ≤ 2 size² + 2 ‖Δ‖².
    quadratic += linear / size
    return error * (below.magnitude + 2 * quadratic * size**2), error * 4 * quadratic
