"""The proof by shared curvature: the search's rounds, in the problem's own coordinates."""

from itertools import pairwise

import numpy as np

from esmopt._typing import Floats
from esmopt.bounds.curvature import Bends
from esmopt.bounds.paraboloid import first_ceiling, has_curvature
from esmopt.certificates.numbers import definite, exact, symmetric
from esmopt.certificates.slopes import Witness, as_slopes, entries, of_cohesion, unused
from esmopt.formulations import Problem
from esmopt.geometry.pairs import map_points
from esmopt.solvers.certified.trail import Round

_ROOM = 1 + 1e-8
"""A ceiling is stated this much higher, since the checker's quadratic differs by rounding."""

_POINT = (0.0, 0.0, 1.0, 1e-30, 0.0)
"""The α, β, τ, ρ and tilt of a segment between equal rows. Its bend is then negligible."""


def curvature_proof(problem: Problem, rounds: list[Round]) -> Witness:
    """Return the best round, after those that lowered its ceiling."""
    last = max(range(len(rounds)), key=lambda number: rounds[number].proof.bound)
    listed = []
    for this, following in pairwise(rounds[: last + 1]):
        if has_curvature(problem) and following.ceiling < this.ceiling:
            centre = this.below.rotation @ this.proof.centre @ this.below.rotation.T
            lowering = {
                "centre": symmetric(centre),
                "convexity": exact(this.proof.convexity),
                "next_ceiling": exact(_ROOM * following.ceiling),
            }
            listed.append(_round(problem, this) | lowering)
    return _proof(problem, rounds[0].ceiling, [*listed, _round(problem, rounds[last])])


def regulariser_proof(problem: Problem, objective: float) -> Witness:
    """Return the proof that uses no loss at all."""
    free = problem.free_eigenvalue * np.eye(problem.dimension)
    witness = unused(problem) | {"root": exact(0 * free), **_tangent(problem, free)}
    return _proof(problem, first_ceiling(problem, objective), [witness])


def _proof(problem: Problem, ceiling: float, rounds: list[Witness]) -> Witness:
    limits = {"ceiling": exact(_ROOM * ceiling), "free": exact(problem.free_eigenvalue)}
    return {"kind": "curvature", **(limits if has_curvature(problem) else {}), "rounds": rounds}


def _tangent(problem: Problem, matrix: Floats) -> Witness:
    return {"tangent": symmetric(definite(matrix[1:, 1:]))} if has_curvature(problem) else {}


def _round(problem: Problem, taken: Round) -> Witness:
    rotation, found = taken.below.rotation, taken.found
    of_rows = problem.weights.c2 * problem.pairs.weights
    return {
        "pairs": _pairs(problem, taken),
        "rows": entries(problem, as_slopes(found.on_rows, of_rows)),
        "cohesion": of_cohesion(problem, found.within),
        "root": exact(rotation @ found.on_cone),
        **_tangent(problem, rotation @ taken.below.centre @ rotation.T),
    }


@np.errstate(all="ignore")
def _pairs(problem: Problem, taken: Round) -> list[object]:
    """Return each pair's numbers. The search measures a segment in units of √(m / y)."""
    found, rows = taken.found, problem.pairs.points @ taken.below.rotation
    (first, second), (multipliers, alphas, bends) = (
        problem.pairs.classes,
        Bends.of(problem, rows, found),
    )
    mapped, forms = map_points(rows, found.anchor)
    a, k, b = forms[first, None], mapped[first] @ rows[second].T, forms[second]
    m, y = alphas**2 * a + 2 * alphas * (1 - alphas) * k + (1 - alphas) ** 2 * b, a + b - 2 * k
    betas, taus = found.of_pairs[1:] * y / m
    tilts = np.where(
        alphas == 0, np.maximum(k - b, 0), np.where(alphas == 1, np.minimum(a - k, 0), 0)
    )
    bent = alphas, betas, taus, y - betas * (m - 1 - problem.loss.corner), tilts
    numbers = np.where(bends.any(axis=0), bent, np.reshape(_POINT, (-1, 1, 1)))
    slopes = as_slopes(taken.proof.share * multipliers, problem.hinge_weights[: alphas.size])
    return entries(problem, slopes, *numbers)
