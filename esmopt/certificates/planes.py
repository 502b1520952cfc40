"""Proofs that need one plane: those of the midpoint formulation and the convex SDP."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from decimal import Decimal

import numpy as np

from esmopt import checker
from esmopt._support.symmetric import EPSILON, factorize
from esmopt._typing import Floats
from esmopt.bounds.convex import PairTerms
from esmopt.bounds.hinges import Tangents
from esmopt.certificates.numbers import definite, exact, floats, symmetric
from esmopt.certificates.slopes import (
    Witness,
    as_slopes,
    by_rows,
    cohesion_at,
    entries,
    of_cohesion,
    unused,
)
from esmopt.formulations import Problem
from esmopt.geometry.blocks import Block
from esmopt.geometry.pairs import HingeWeights, map_points
from esmopt.solution import Solution
from esmopt.solution.records import Tangency
from esmopt.solvers.smooth.relaxation.bound import coupling
from esmopt.solvers.step_bound import FLATTER, ROW_SHARES, search_least, slopes_at, tangents_at

_WIDTH = 1e-4
"""The smoothing whose slopes are taken, if the solver left no multipliers."""

_SHRINKS = (1e-12, 1e-9, 1e-6, 1e-3)
"""The convex SDP's W and P shrink by each of these fractions in turn, until their inequality holds
in spite of rounding."""


def convex_proofs(
    problem: Problem, solution: Solution, kind: str
) -> Iterator[tuple[Witness, Floats]]:
    """Yield proofs that still lack their tangent and root, each with a matrix near the optimum."""
    core, relaxation = solution.ellipsoid.core, solution.relaxation
    tangency = solution._tangency or Tangency(False, _WIDTH)
    inner, outer = tangency.matrices or (core, core if relaxation is None else relaxation.matrix)
    across = tangents_at(problem, inner, HingeWeights(1.0, 0.0, 0.0), tangency.width)
    on_pairs, alphas = (table[problem.pairs.sides] for table in by_rows(problem, across))
    on_rows = slopes_at(problem, 1 - map_points(problem.pairs.points, outer)[1], tangency.width)
    if solution.multipliers is not None:
        slopes = as_slopes(solution.multipliers, problem.hinge_weights)
        on_pairs, on_rows = slopes[: alphas.size].reshape(alphas.shape), slopes[alphas.size :]
    pairs = entries(
        problem, on_pairs[problem.pairs.is_across], *([alphas] if kind == "convex" else [])
    )
    cohesion = of_cohesion(
        problem, cohesion_at(problem, inner, tangency.width, tangency.alpha_smoothing)
    )
    for share in ROW_SHARES:
        rows = share * on_rows
        proof = {"kind": kind, "pairs": pairs, "rows": entries(problem, rows), "cohesion": cohesion}
        if kind == "convex":
            for of_g in _in_g(problem, inner, outer, (alphas, on_pairs), rows):
                yield proof | of_g, outer
        else:
            yield proof, outer
    # The regulariser alone is the better bound, if the solver was far from the optimum.
    zeros = dict.fromkeys("WPQ" if kind == "convex" else "", exact(0 * core))
    yield {"kind": kind, **unused(problem), **zeros}, core


def _in_g(
    problem: Problem, inner: Floats, outer: Floats, of_pairs: tuple[Floats, Floats], on_rows: Floats
) -> Iterator[Witness]:
    """Yield the convex SDP's W, P and Q, given each pair's α and slope."""
    (alphas, slopes), points = of_pairs, problem.pairs.points
    weights, of_rows = np.split(problem.hinge_weights, [alphas.size])
    block = Block(*problem.pairs.sides, 1.0, weights.reshape(alphas.shape), None)
    moment = PairTerms(problem, inner, [Tangents(block, alphas, 1 - alphas, slopes)]).moment
    slope = problem.regulariser(outer)[1] - points.T * (of_rows * on_rows) @ points
    room, root = coupling(problem, slope, moment.mid)
    top = np.linalg.eigvalsh(moment.mid + room @ room.T)[-1]
    for shrink in _SHRINKS:
        t = (1 - shrink) * np.sqrt(problem.weights.c_inverse / max(top, 1e-300))
        yield {"W": symmetric(t * inner), "P": exact(t * room), "Q": exact(root)}


def tangents_to_try(problem: Problem, plane: checker.Plane, near: Floats) -> list[Floats]:
    """Return matrices at which the size term's tangent may be best, given the losses' plane."""
    if problem.size.trace_slope:
        return [near]
    if problem.norm.schatten == 1:
        return [times * near for times in FLATTER]
    return [near, search_least(problem, floats(plane.linear), near, np.inf).matrix]


def complete(
    stated: checker.Problem, witness: Witness, plane: checker.Plane, tangents: list[Floats]
) -> Decimal:
    """Add the best of some tangents to a witness, with its root or shift. Return its bound."""
    found = []
    for matrix in tangents:
        own, total = {}, copy(plane)
        if stated.size != "trace":
            own["tangent"] = symmetric(definite(matrix[1:, 1:]))
        with suppress(checker.CertificateError, np.linalg.LinAlgError):
            checker.add_size(stated, own, total)
            linear = floats(total.linear)
            if stated.norm == "nuclear":
                error = 4 * len(linear) * EPSILON * np.linalg.norm(linear) + checker.SMALLEST
                own["shift"] = exact(max(-np.linalg.eigvalsh(linear)[0], 0.0) + error)
            else:
                own["root"] = exact(factorize(linear))
            found.append((checker.least_with_norm(stated, own, total), own))
    checker.require(found, "no tangent to the size term can be computed")
    bound, best = max(found, key=lambda item: item[0])
    witness.update(best)
    return bound
