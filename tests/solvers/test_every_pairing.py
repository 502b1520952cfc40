"""One table: every solver with every part that it accepts, held to the same contract."""

import numpy as np
import pytest
from reference import clouds

from esmopt import Auto, Bounded, Formulation, Hinge, Solver, Status
from esmopt.errors import IncompatibleError, held_warnings

X, Y = clouds(8, distance=2)
PARTS = {
    "plain": {},
    "log det": {"size": "logdet"},
    "trace": {"size": "trace"},
    "squared hinge": {"loss": "squared-hinge"},
    "margin": {"loss": Hinge(margin=0.3)},
    "spectral": {"norm": "spectral"},
    "cohesion": {"cohesion": Auto()},
    "stiff": {"stiffness": 3},
    "kernel": {"kernel": "poly", "stiffness": 0.1},
    "diagonal": {"shape": "diagonal"},
    "ball": {"shape": "ball"},
    "bounded": {"shape": Bounded(0.8)},
}


def pairings():
    for kind in ("compact", "centered", "convex", "midpoint"):
        for name, fields in PARTS.items():
            try:
                formulation = Formulation.resolve(kind).replace(**{"size": "box"} | fields)
            except IncompatibleError:
                continue
            for solver in Solver.defaults():
                if not solver.refusal(formulation):
                    yield pytest.param(formulation, solver, id=f"{kind}-{name}-{solver.name}")


@pytest.mark.parametrize(("formulation", "solver"), list(pairings()))
def test_the_result_is_true_of_its_matrix(formulation, solver):
    is_global = solver.name == "global"
    with held_warnings():
        solution = formulation.solve(solver.replace(max_iter=160) if is_global else solver, X, Y)
        smooth = (
            formulation.solve("smooth", X, Y)
            if not Solver.resolve("smooth").refusal(formulation)
            else solution
        )
    assert solution.stop is Status.CONVERGED or is_global
    assert formulation.objective(solution, X, Y) == pytest.approx(solution.objective, rel=1e-3)
    assert np.linalg.eigvalsh(solution.ellipsoid.core)[0] >= -1e-12
    assert solution.objective == pytest.approx(smooth.objective, rel=0.01)
    assert solution.lower_bound is None or solution.lower_bound <= smooth.objective
