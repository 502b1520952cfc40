"""The bound on one node of the global search: a cone of matrices, in whitened coordinates.

Let m be min q on a segment. It is concave and positively homogeneous in the matrix. So if a linear
function lies below Σ λ m at each ray Vᵢ of a cone, it lies below it on the whole cone. That
function replaces the pairs' hinges, and :func:`~esmopt.bounds.regulariser.least_value` bounds the
rest.
"""

import numpy as np

from esmopt._support.compiling import compiled_strictly
from esmopt._support.symmetric import to_matrix
from esmopt._typing import Floats
from esmopt.bounds.enclosure import Enclosure
from esmopt.bounds.hinges import (
    WEIGHT_ROUNDINGS,
    Plane,
    plane_of_rows,
    price,
    way_from_lower_end,
)
from esmopt.bounds.regulariser import at_interior_point, least_value
from esmopt.bounds.rows import exact_rows
from esmopt.formulations import Problem
from esmopt.geometry.pair_loop import closest


class ConeProof:
    """Checks batches of cones of one problem. A ray is an enclosure of to_vector(Vᵢ)[1:]."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rows = problem, exact_rows(problem) @ problem.whitening
        positives, negatives = (self.rows[side] for side in problem.pairs.classes)
        n_entries = problem.dimension**2
        self._squares = (self.rows[..., None] * self.rows[:, None]).reshape(-1, n_entries).mT
        crosses = positives[:, None, :, None] * negatives[None, :, None, :]
        self._crosses = crosses.reshape(-1, n_entries).mT

    def lowest(self, rays: Enclosure) -> Floats:
        """Return lower bounds on m(Vᵢ), in an array of shape (cones, rays, pairs)."""
        flat = _matrices(rays).reshape(-1, self.problem.dimension**2)
        forms, shape = flat.below_product(self._squares), self.problem.pairs.shape
        crosses = flat.below_product(self._crosses).reshape(-1, *shape)
        return _lowest_from_below(forms, crosses).reshape(*rays.mid.shape[:2], -1)

    def outside(self, near: Floats) -> tuple[Enclosure, Floats]:
        """Return the points that should lie outside the ellipsoid, and their weights.

        They are the rows, and with cohesion one point p of each segment within a class. Any p has 1
        − min q ≥ 1 − q(p). The tightest choice is the p that minimises q at the optimum, so each
        cone takes it from its matrix in `near`.
        """
        pairs, (_, c2, _, cohesion, _) = self.problem.pairs, self.problem.weights
        if not cohesion:
            return self.rows, c2 * pairs.weights
        i, j = pairs.within_classes()
        gram = self.rows.mid @ near @ self.rows.mid.T
        a, b = gram[:, i, i], gram[:, j, j]
        way = np.nan_to_num(way_from_lower_end(a, b, gram[:, i, j])[0])
        # A row is the segment from itself to itself.
        own, stays = np.tile(np.arange(len(pairs.points)), (len(near), 1)), np.zeros(gram.shape[:2])
        lower, higher = (np.hstack([own, np.where(b <= a, *ends)]) for ends in ((j, i), (i, j)))
        share = Enclosure.of(np.hstack([stays, np.clip(way, 0, 1)])[..., None])
        weights = np.append(c2 * pairs.weights, pairs.within_weights(cohesion))
        return self.rows[higher] * share + self.rows[lower] * (1 - share), weights

    @np.errstate(all="ignore")
    def bound(
        self,
        rays: Enclosure,
        lowest: Floats,
        outside: tuple[Enclosure, Floats],
        slopes: Floats,
        walls: Floats,
        roots: Floats,
    ) -> Floats:
        """Return a lower bound on each cone, which may be −∞.

        `outside` is the result of :meth:`outside`. `slopes` are those of the pairs' losses, and
        then of those points' losses. `walls` are the multipliers of the constraints that define the
        cone, and root · rootᵀ is near the node's optimum. The bound is valid for any slopes, walls
        and roots.
        """
        problem, n_pairs = self.problem, lowest.shape[-1]
        form, weights = problem.loss.hinge_form, problem.hinge_weights
        assert form is not None
        on_pairs, constant = price(form, weights[:n_pairs], slopes[:, :n_pairs], 1.0)
        multipliers = Enclosure.of(on_pairs, WEIGHT_ROUNDINGS + 1)
        at_rays = (lowest @ multipliers[..., None])[..., 0].lower
        below, is_below = _linear_below(rays, at_rays, np.maximum(walls, 0))
        # Adding to the corner entry s adds the same to every m.
        corner = np.zeros(below.shape[1:])
        corner[0, 0] = 1.0
        plane = Plane(constant, multipliers.sum()[:, None, None] * corner + below)
        plane = plane.plus(plane_of_rows(form, *outside, slopes[:, n_pairs:]))

        witness, widened = at_interior_point(problem, roots)
        frame = Enclosure.of(problem.whitening) @ widened
        least = least_value(problem, plane.linear.seen_from(widened), witness, frame)
        return np.where(is_below, (plane.constant + least).lower, -np.inf)


@compiled_strictly
def _lowest_from_below(forms: Floats, crosses: Floats) -> Floats:
    """Return a number below min q for each matrix and segment, as :func:`lowest_form` does."""
    lowest, n_first = np.empty(crosses.shape), crosses.shape[1]
    for ray in range(len(crosses)):
        for i in range(n_first):
            for j in range(crosses.shape[2]):
                a, b = forms[ray, i], forms[ray, n_first + j]
                value = closest(a, b, crosses[ray, i, j])[1]
                below = value - 16 * 2.0**-52 * (abs(min(a, b)) + abs(value)) - 1e-99
                lowest[ray, i, j] = below if below == below else -np.inf
    return lowest


def _matrices(rays: Enclosure) -> Enclosure:
    """Return the matrices of rays, with a zero corner."""
    return Enclosure(_as_matrices(rays.mid), _as_matrices(rays.radius)) * Enclosure.of(1.0, 2)


def _as_matrices(vectors: Floats) -> Floats:
    return to_matrix(np.concatenate([np.zeros((*vectors.shape[:-1], 1)), vectors], axis=-1))


def _linear_below(rays: Enclosure, values: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Guess L with ⟨L, Vᵢ⟩ near values − room, and tell whether it is at most `values`."""
    matrices, targets = _matrices(rays), np.nan_to_num(values - room, posinf=0, neginf=0)
    for _ in range(2):
        vector = np.linalg.solve(rays.mid, targets[..., None])[..., 0]
        linear = _as_matrices(vector)
        reached = matrices.dot(linear[:, None])
        targets = targets - 4 * reached.radius.max(axis=1, keepdims=True)
    return linear, np.all(reached.upper <= values, axis=1)
