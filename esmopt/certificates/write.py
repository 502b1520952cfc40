"""Solving a problem, and writing the strongest claim that the checker confirms."""

import decimal
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from esmopt import checker
from esmopt._support.atomic import atomic_write
from esmopt._support.checks import check_classes, column_names
from esmopt._support.docstrings import documented
from esmopt._support.symmetric import project_semidefinite
from esmopt._typing import Floats
from esmopt.certificates.numbers import as_json, claimed, definite, symmetric
from esmopt.certificates.planes import complete, convex_proofs, tangents_to_try
from esmopt.certificates.rounds import curvature_proof, regulariser_proof
from esmopt.certificates.slopes import Witness
from esmopt.certificates.statement import check_size, covered_names, statement
from esmopt.certificates.tree import tree_proof
from esmopt.errors import InaccurateWarning, SolverError, TooLargeError, warn
from esmopt.formulations import Formulation, Problem, Variant
from esmopt.solution import Solution
from esmopt.solvers import Solver
from esmopt.solvers.certified.trail import Trail, keeping_trail

_ENOUGH = 1.1
"""A gap of this multiple of the solver's ends the search for a proof."""

_PROMISED = 2.0
"""A gap above this multiple of the solver's gives a warning."""

_WANTED = 1e-4
"""The relative gap to aim for, if the solver has no bound."""

_RESOLUTION = 1e-9
"""A relative gap that is as good as none."""

Proven = tuple[Decimal, Witness]


@documented()
def write_certificate(
    path: str | os.PathLike[str],
    formulation: Formulation | str,
    solver: Solver | str,
    X: ArrayLike,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
) -> Solution:
    """Solve a problem, and write a proof of its lower bound that can be checked without esmopt.

    The file is JSON. It holds the data, the model, the solution's matrix, the claim and its proof.
    ``esmopt check FILE`` confirms it in exact arithmetic, and so does a copy of
    ``esmopt/checker.py`` on its own. The claim's gap is at most twice the solver's, or a warning
    says why not.

    Parameters
    ----------
    path : path
        The file to write.
    formulation : Formulation or str
        The compact, midpoint or convex formulation, with built-in parts and no kernel or shape. The
        norm must be Frobenius's, or in the midpoint formulation the nuclear norm.
    solver : Solver or str
        The solver. The compact formulation needs :class:`GlobalSolver`.
    X : array of shape (rows, columns)
        At most 1,500 rows and 64 columns, or 16 columns for the compact formulation.

    Returns
    -------
    Solution
        The solver's result.
    """
    variant = Variant(Formulation.resolve(formulation), Solver.resolve(solver))
    formulation, names = variant.formulation, covered_names(variant)
    points, classes, _, members = check_classes(X, y, sample_weight)
    variant._check_classes(len(classes))
    check_size(variant, names["formulation"], points, tuple(map(len, members)))
    problem = formulation.bind(points, y, sample_weight).in_all_columns()
    problem = problem.changed(frame=problem.frame.named(column_names(X)))
    codes = np.searchsorted(classes, np.ravel(y))
    stated = statement(names, problem, points, codes, bool(formulation.standardize))
    # The file is opened first, so that a path which cannot be written costs no solve.
    with atomic_write(path) as stream:
        with keeping_trail() as trail:
            solution = variant._solved(problem, None)
        with decimal.localcontext(checker.EXACT):
            document = _certified(problem, solution, trail, stated)
        text = as_json(document)
        if len(text) > checker.MAX_BYTES or text.count(b",") >= checker.MAX_NUMBERS:
            raise TooLargeError(
                f"The proof takes {len(text) / 1e6:.0f} MB, which is more than the checker reads. "
                "Raise the solver's gap, or use fewer rows."
            )
        stream.write(text)
    return solution


def _certified(
    problem: Problem, solution: Solution, trail: Trail, stated: dict[str, Any]
) -> dict[str, Any]:
    """Return the certificate with the best proof, trying them in turn until one is good enough."""
    exact_problem, matrices = checker.Problem(stated), _matrices(solution)
    upper = checker.objective_at_most(exact_problem, matrices)
    bound, size, found = solution.lower_bound, abs(solution.objective), []
    own = max(_WANTED * size if bound is None else solution.objective - bound, _RESOLUTION * size)
    for attempt in _attempts(problem, exact_problem, solution, trail):
        # Rounding can spoil a witness, and the checker then refuses it.
        with suppress(checker.CertificateError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            found.append(attempt())
            if float(upper - found[-1][0]) <= _ENOUGH * own:
                break
    advice = "Rounding errors have spoiled the solver's multipliers. " + (
        "Use weights that are less extreme." if stated["standardize"] else "Use standardize=True."
    )
    if not found:
        raise SolverError(f"No certificate can be written. {advice}")
    lower, proof = max(found, key=lambda proven: proven[0])
    if bound is not None and float(upper - lower) > _PROMISED * own:
        message = (
            f"The certificate has a gap of {upper - lower:.2g}, and the solver one of {own:.2g}."
        )
        warn(InaccurateWarning(f"{message} {advice}"))
    return {
        "format": checker.FORMAT,
        "version": checker.VERSION,
        "lower_bound": claimed(lower, checker.DOWN),
        "objective": claimed(upper, checker.UP),
        "problem": stated,
        **matrices,
        "proof": proof,
    }


def _matrices(solution: Solution) -> dict[str, Any]:
    matrix = definite(solution.ellipsoid.core)
    if solution.relaxation is None:
        return {"matrix": symmetric(matrix)}
    # Raising the diagonal by a share of the whole covers the rounding of the sum.
    outer = definite(matrix + definite(project_semidefinite(solution.relaxation.matrix - matrix)))
    return {"matrix": symmetric(matrix), "outer_matrix": symmetric(outer)}


def _attempts(
    problem: Problem, stated: checker.Problem, solution: Solution, trail: Trail
) -> Iterator[Callable[[], Proven]]:
    """Yield ways to a proof, the most promising first."""

    def by_plane(proof: Witness, near: Floats) -> Proven:
        ((_, plane),) = checker.PLANES[proof["kind"]](stated, proof)
        return complete(stated, proof, plane, tangents_to_try(problem, plane, near)), proof

    if stated.formulation != "compact":
        for proof, near in convex_proofs(problem, solution, stated.formulation):
            yield partial(by_plane, proof, near)
        return
    bound = cast(float, solution.lower_bound)

    def by_cones() -> Proven:
        proof, tangents = tree_proof(problem, trail.nodes, bound)
        leaves = zip(checker.cone_planes(stated, proof), tangents, strict=True)
        return min(complete(stated, *leaf, [tangent]) for leaf, tangent in leaves), proof

    def by_curvature(proof: Witness) -> Proven:
        # Its ceilings hold only for matrices below a given value, so it proves no more than that.
        most = claimed(Decimal(repr(bound)), checker.DOWN)
        return min(checker.curvature_bound(stated, proof, most), most), proof

    if trail.nodes:
        yield by_cones
    if trail.rounds:
        yield lambda: by_curvature(curvature_proof(problem, trail.rounds))
    yield lambda: by_curvature(regulariser_proof(problem, solution.objective))
