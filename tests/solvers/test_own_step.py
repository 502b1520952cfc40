"""A researcher's own S-step, inside the paper's Algorithm 1."""

import cvxpy as cp
import numpy as np
import pytest
from reference import clouds

from esmopt import BundleSolver, Formulation, GaussSeidelSolver, SizeTerm, Status, validate
from esmopt.errors import InaccurateWarning, IncompatibleError, InputError, SolverError
from esmopt.solvers import AlternatingSolver, SStep, Step

X, Y = clouds(12, distance=2)
BOX = Formulation("box")


class Printed(AlternatingSolver):
    def solve_step(self, step, start):
        assert isinstance(step, SStep)
        program = step.program()
        cp.Problem(cp.Minimize(program.objective), program.constraints).solve(cp.CLARABEL)
        return program.matrix.value


class Returning(AlternatingSolver):
    result: object = None

    def solve_step(self, step, start):
        return self.result


@pytest.mark.parametrize("literal", [False, True])
def test_it_follows_the_built_in_solver(literal):
    ours, theirs = (BOX.solve(s(literal=literal), X, Y) for s in (Printed, GaussSeidelSolver))
    assert ours.stop is Status.CONVERGED
    values = [[it.step_objective for it in solution.history] for solution in (ours, theirs)]
    assert values[0] == pytest.approx(values[1], rel=1e-3)


def test_validate_compares_each_step():
    report = validate(X, Y, BOX, Printed(), n_steps=2, time_limit=1)
    assert report.passed and len(report.steps) == 2


def test_a_poor_step_is_caught():
    poor = Returning(result=np.diag([0.0, 5.0, 5.0]), literal=True)
    with pytest.warns(InaccurateWarning, match="One exact S-step lowers"):
        assert BOX.solve(poor, X, Y).stop is Status.INACCURATE


@pytest.mark.parametrize("base", [GaussSeidelSolver, BundleSolver])
def test_a_built_in_step_can_be_wrapped(base):
    steps = []

    class Noting(base):
        def solve_step(self, step, start):
            steps.append(super().solve_step(step, start))
            return steps[-1]

    solution = BOX.solve(Noting(), X, Y)
    assert solution.objective == pytest.approx(BOX.solve(base(), X, Y).objective, rel=1e-3)
    assert solution.history[0].step_bound == steps[0].bound
    assert solution.support()["multiplier"].notna().all()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, r"Return a matrix of shape \(3, 3\)"),
        (np.eye(2), r"Return a matrix of shape \(3, 3\)"),
        (np.full((3, 3), np.nan), "NaN"),
        (-np.eye(3), "eigenvalue -1"),
        (Step(np.eye(3), bound=1e9), "above the value"),
        (Step(np.eye(3), multipliers=np.ones(2)), "one for each of the 48"),
    ],
)
def test_a_wrong_result_is_named(result, message):
    with pytest.raises(SolverError, match=f"Returning.solve_step.*{message}"):
        BOX.solve(Returning(result=result), X, Y)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(InputError, match="must define solve_step"):
        BOX.solve(AlternatingSolver(), X, Y)
    with pytest.raises(IncompatibleError, match="moves α between its steps, and Midpoint"):
        Formulation.resolve("midpoint").solve(Printed())
    with pytest.raises(IncompatibleError, match="hard=True"):
        Formulation(hard=True).solve(Printed())


def test_the_bundle_solver_finds_a_missing_prox():
    class Inverse(SizeTerm):
        def value(self, f):
            return np.sum(1 / f)

        def gradient(self, f):
            return -1 / f**2

    ours, theirs = (f.solve("bundle", X, Y) for f in (Formulation(Inverse()), BOX))
    assert (ours.stop, ours.objective) == (Status.CONVERGED, pytest.approx(theirs.objective, 1e-3))
