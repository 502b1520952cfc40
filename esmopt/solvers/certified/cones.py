"""The nodes of the global search: cones of matrices, the bound on each, and how to split them.

Let m(Σ) be the least form on one segment. It is concave and positively homogeneous, and adding to
the corner entry s adds the same to m. So for matrices V₁ … V_k whose corner is 0, and t ≥ 0,

    m(s·E + Σ tᵢ Vᵢ) ≥ s + Σ tᵢ m(Vᵢ).

With the right side in place of m, the problem on that cone is convex. Its optimum is a lower
bound, which tightens as the cone narrows (Tuy). A cone's `rays` are the rows to_vector(Vᵢ)[1:].
They are enclosures of the exact rays, so that rounding can open no crack between two cones.
"""

import math
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from esmopt._support.symmetric import products, to_matrix, to_vector
from esmopt._typing import Floats
from esmopt.bounds.cones import ConeProof
from esmopt.bounds.enclosure import Enclosure
from esmopt.formulations import Problem
from esmopt.solvers import interior
from esmopt.solvers.certified.rays import lowest_on_edges, lowest_on_rays
from esmopt.solvers.certified.trail import TRAIL, Node

_SHARE = 0.6
"""A cone's SDP is solved until its duality gap is this fraction of the bound's distance from the
cutoff."""

_MAX_ITER = 60

_ROOT_ERROR = 1e-14
"""A bound on the rounding error in the rays of the root cones. A test measures that error."""


class Nodes(NamedTuple):
    """The results for a batch of cones.

    `bounds` are proven, and `estimates` are the same bounds before the proof. `points` has each
    cone's minimiser Σ ⪰ 0 as a vector, and `objectives` its true objective. `halves` has the rays
    of the two cones into which each should be split.
    """

    bounds: Floats
    estimates: Floats
    points: Floats
    objectives: Floats
    halves: Enclosure


class Cones:
    """The bound and the split for one problem, in its whitened coordinates."""

    def __init__(self, problem: Problem) -> None:
        rows = problem.pairs.points @ problem.whitening
        positives, negatives = (rows[side] for side in problem.pairs.classes)
        self.problem, self._rows = problem, products(rows, rows).T.copy()
        crosses = products(positives[:, None], negatives)
        self._crosses = crosses.reshape(-1, len(self._rows)).T.copy()
        self._proof = ConeProof(problem)

    def roots(self) -> Enclosure:
        """Return 2ⁿ cones that cover every Σ ⪰ 0.

        Each is an orthant of the linear part t, times a simplicial cone that contains every F ⪰ 0.
        """
        n = self.problem.dimension - 1
        # These directions v are far apart, so the cone vᵀFv ≥ 0 is tight.
        tangents = np.array([a - b for a, b in combinations(regular_simplex(n), 2)])
        rays = np.zeros((2**n, len(self._rows) - 1, len(self._rows) - 1))
        rays[:, :n, :n] = np.array(list(product([1, -1], repeat=n)))[:, None] * np.eye(n)
        rays[:, n:, n:] = _unit(np.linalg.inv(products(tangents, tangents)).T)
        return Enclosure(rays, np.full(rays.shape, _ROOT_ERROR))

    def bound(
        self, exact: Enclosure, near: Floats, stake: float, cutoff: float, tolerance: float
    ) -> Nodes:
        """Bound the objective on each cone, by an SDP that starts from the point `near`.

        An SDP stops early once its bound reaches `cutoff`. `stake` is roughly how much the
        objective changes when a matrix changes by its own size.
        """
        rays = exact.mid
        (n_cones, n_rays, _), counts = rays.shape, self.problem.pairs.counts
        outside, on_outside = self._proof.outside(to_matrix(near))
        n_pairs, n_hinges = math.prod(counts), math.prod(counts) + len(on_outside)
        weights = self.problem.hinge_weights[:n_pairs]
        hinges = np.repeat([1.0, -1.0], [n_pairs, len(on_outside)]), np.append(weights, on_outside)
        forms, crosses = self._forms(rays.reshape(-1, n_rays), skip=1)
        lowest = self._proof.lowest(exact)
        inverses = np.linalg.inv(rays)
        slopes = np.zeros((n_cones, n_rays + 1, n_hinges + n_rays))
        slopes[:, 0, :n_pairs], slopes[:, 1:, :n_pairs] = 1, inverses @ lowest
        slopes[:, :, n_pairs:n_hinges] = -products(outside.mid, outside.mid).mT
        # Leaving the cone is priced, not forbidden: a relaxation that always has a solution.
        roots, sizes = _roots_inside(rays, inverses, near)
        tolls = 0.3 * stake / sizes
        slopes[:, 1:, n_hinges:] = -inverses * tolls[..., None]
        goal = interior.Goal(tolerance, cutoff, _SHARE, level=0.1)
        found = interior.solve_programs(self.problem, slopes, roots, goal, _MAX_ITER, hinges)
        on_hinges, walls = found.slopes[:, :n_hinges], found.slopes[:, n_hinges:] * tolls
        bounds = self._proof.bound(
            exact, lowest, (outside, on_outside), on_hinges, walls, found.roots
        )

        points = to_vector(found.matrices)
        amounts = np.maximum(points[:, None, 1:] @ inverses, 1e-100)[:, 0]
        true = lowest_on_rays(*self._forms(points)).reshape(n_cones, n_pairs)
        linear = (points[:, None] @ slopes)[:, 0]
        loss = self.problem.loss
        hidden = (loss.value(true - 1) - loss.value(linear[:, :n_pairs] - 1)) @ weights
        hidden -= np.maximum(linear[:, n_hinges:], 0).sum(axis=1)
        # The edge to split is the one along which the bound gives away most.
        stakes = weights * (loss.gradient(true - 1) + 1e-6)
        joint = lowest_on_edges(
            forms.reshape(n_cones, n_rays, -1),
            crosses.reshape(n_cones, n_rays, *counts),
            amounts,
            stakes.reshape(n_cones, *counts),
        )
        apart = amounts * (lowest @ stakes[..., None])[..., 0]
        halves = _halves(exact, amounts, joint - apart[:, None] - apart[..., None])
        if trail := TRAIL.get():
            parts = bounds, to_matrix(near), on_hinges, walls, found.roots, halves.mid
            trail.nodes.update(zip(map(np.ndarray.tobytes, rays), map(Node, *parts), strict=True))
        return Nodes(bounds, found.estimates, points, found.values + hidden, halves)

    def _forms(self, vectors: Floats, skip: int = 0) -> tuple[Floats, Floats]:
        crosses = vectors @ self._crosses[skip:]
        return vectors @ self._rows[skip:], crosses.reshape(-1, *self.problem.pairs.counts)


def _unit(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def regular_simplex(n: int) -> Floats:
    """Return the n + 1 vertices of a regular simplex around 0, as rows."""
    return np.linalg.qr(np.ones((n + 1, 1)), mode="complete")[0][:, 1:]


def _roots_inside(rays: Floats, inverses: Floats, near: Floats) -> tuple[Floats, Floats]:
    """Return the factor of a Σ ≻ 0 for each cone, inside it where that is easy, and its size."""
    size = np.linalg.norm(near[:, 1:], axis=1, keepdims=True) + 1e-12 * np.abs(near[:, :1]) + 1e-100
    amounts = np.maximum(near[:, None, 1:] @ inverses, 1e-200)
    amounts = 0.8 * amounts / amounts.sum(axis=2, keepdims=True) + 0.2 / rays.shape[1]
    amounts *= size[:, None]
    matrices = to_matrix(np.column_stack([near[:, 0], (amounts @ rays)[:, 0]]))
    f, vectors = np.linalg.eigh(matrices[:, 1:, 1:])
    f = np.where(f > 1e-14 * size, f, 0.1 * size)
    roots = np.zeros_like(matrices)
    roots[:, 1:, 1:] = vectors * np.sqrt(f)[:, None]
    roots[:, 0, 1:] = (matrices[:, :1, 1:] @ vectors)[:, 0] / np.sqrt(f)
    least = np.sum(roots[:, 0] ** 2, axis=1)
    roots[:, 0, 0] = np.sqrt(np.maximum(near[:, 0] - least, 0.01 * (least + f.sum(axis=1))))
    return roots, size


def _halves(rays: Enclosure, amounts: Floats, merits: Floats) -> Enclosure:
    """Split each cone along its edge of highest merit, near the minimiser but not near an end."""
    firsts, seconds = np.triu_indices(amounts.shape[1], 1)
    edges, cones = merits[:, firsts, seconds].argmax(axis=1), np.arange(len(amounts))
    u, v = firsts[edges], seconds[edges]
    share = amounts[cones, u] / (amounts[cones, u] + amounts[cones, v])
    share = np.clip(np.nan_to_num(share), 0.25, 0.75)[:, None]
    middle = rays[cones, u] * share + rays[cones, v] * (1 - share)
    middle /= np.linalg.norm(middle.mid, axis=1, keepdims=True)
    halves = np.repeat(np.array([rays.mid, rays.radius])[:, :, None], 2, axis=2)
    halves[:, cones, 0, u] = halves[:, cones, 1, v] = middle.mid, middle.radius
    return Enclosure(*halves)
