"""One table: every solver with every part, held to the same contract."""

from collections import defaultdict
from contextlib import suppress
from functools import cache
from itertools import product

import numpy as np
import pytest
from reference import clouds
from scipy.optimize import minimize

from esmopt import Auto, Bounded, DirectSolver, Formulation, GlobalSolver, Hinge, Status
from esmopt.errors import IncompatibleError, held_warnings

X, Y = clouds(8, distance=2)
PARTS = {
    "plain": {},
    "log det": {"size": "logdet"},
    "trace": {"size": "trace"},
    "squared hinge": {"loss": "squared-hinge"},
    "margin": {"loss": Hinge(margin=0.3)},
    "spectral": {"norm": "spectral"},
    "nuclear": {"norm": "nuclear"},
    "nuclear trace": {"norm": "nuclear", "size": "trace"},
    "nuclear kernel": {"norm": "nuclear", "size": "trace", "kernel": "rbf"},
    "nuclear ball": {"norm": "nuclear", "size": "logdet", "shape": "ball"},
    "cohesion": {"cohesion": Auto()},
    "stiff": {"stiffness": 3},
    "kernel": {"kernel": "poly", "stiffness": 0.1},
    "diagonal": {"shape": "diagonal"},
    "ball": {"shape": "ball"},
    "bounded": {"shape": Bounded(0.8)},
}


EVERY = set(PARTS)
SHAPES = {"diagonal", "ball", "bounded", "nuclear ball"}
OTHER_NORMS = {part for part, fields in PARTS.items() if "norm" in fields}
ACCEPTED = {
    ("compact", "smooth"): EVERY,
    ("compact", "gauss-seidel"): EVERY,
    ("compact", "bundle"): EVERY - OTHER_NORMS - {"squared hinge", "cohesion"},
    ("compact", "global"): EVERY - OTHER_NORMS,
    ("centered", "smooth"): EVERY,
    ("convex", "smooth"): EVERY - SHAPES - OTHER_NORMS - {"cohesion"},
    ("convex", "direct"): EVERY - SHAPES - {"cohesion"},
    ("midpoint", "smooth"): EVERY,
    ("midpoint", "direct"): EVERY,
}
"""The parts that each solver takes. It must refuse every other pairing."""

KINDS = ("compact", "centered", "convex", "midpoint")
SOLVERS = ("smooth", "gauss-seidel", "bundle", "global", "direct")


def stated(kind, part):
    return Formulation.resolve(kind).replace(**{"size": "box"} | PARTS[part])


@cache
def solved(kind, part, solver):
    chosen = GlobalSolver(max_iter=160) if solver == "global" else solver
    with held_warnings():
        return stated(kind, part).solve(chosen, X, Y)


def best_nearby(formulation, solution):
    """The centered formulation has one solver, so a search without gradients is its rival."""
    problem, core = formulation.bind(X, Y), solution.ellipsoid.core
    block, centre = core[1:, 1:], -np.linalg.solve(core[1:, 1:], core[0, 1:])

    def objective(moves):
        offsets = np.column_stack([-(centre + moves[1:]), np.eye(len(block))])
        scaled = np.exp(moves[0]) * block
        scaled = scaled if problem.shape is None else problem.shape.project(scaled)
        return problem.objective(offsets.T @ scaled @ offsets)

    return minimize(objective, np.zeros(len(core)), method="Powell", options={"maxfev": 300}).fun


def test_the_refusals_are_those_of_the_table():
    accepted = defaultdict(set)
    for kind, solver, part in product(KINDS, SOLVERS, PARTS):
        with suppress(IncompatibleError):
            stated(kind, part).solve(solver)
            accepted[kind, solver].add(part)
    assert accepted == ACCEPTED


@pytest.mark.parametrize(
    ("kind", "solver", "part"),
    [(*pairing, part) for pairing, parts in ACCEPTED.items() for part in sorted(parts)],
)
def test_the_result_is_true_of_its_matrix(kind, solver, part):
    formulation, solution = stated(kind, part), solved(kind, part, solver)
    assert solution.stop is Status.CONVERGED or solver == "global"
    assert formulation.objective(solution, X, Y) == pytest.approx(solution.objective, rel=1e-3)
    assert np.linalg.eigvalsh(solution.ellipsoid.core)[0] >= -1e-12
    # GlobalSolver starts from SmoothSolver's result, so it is no independent rival.
    others = [
        s for s in SOLVERS if s not in (solver, "global") and part in ACCEPTED.get((kind, s), ())
    ]
    if others:
        rival = solved(kind, part, others[0]).objective
    elif kind == "centered":
        rival = best_nearby(formulation, solution)
    else:
        rival = formulation.solve(DirectSolver(backend="scs"), X, Y).objective
    assert solution.objective == pytest.approx(rival, rel=0.01)
    assert solution.lower_bound is None or solution.lower_bound <= rival
