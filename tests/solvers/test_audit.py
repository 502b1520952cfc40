"""The status "converged" means the same for every variant."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from instances import mixed
from reference import SIZES, clouds
from sklearn.datasets import load_iris

from esmopt import (
    Auto,
    CenteredFormulation,
    Formulation,
    GaussSeidelSolver,
    LogDet,
    Solver,
    Status,
)
from esmopt.errors import InaccurateWarning, IncompatibleError, held_warnings
from esmopt.solvers import Outcome

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


def gain_after_convergence(seed):
    """Return how much a restart or an exact step lowers a converged result, or else None."""
    formulation, X, y, weights = mixed(seed)
    others = Solver.resolve("smooth"), GaussSeidelSolver(max_iter=1)
    with held_warnings():
        solution = formulation.solve("smooth", X, y, sample_weight=weights)
        if solution.stop is not Status.CONVERGED:
            return None
        lowest = min(
            formulation.solve(other, X, y, sample_weight=weights, warm_start=solution).objective
            for other in others
            if not other.refusal(formulation)
        )
    return (solution.objective - lowest) / abs(solution.objective)


@pytest.mark.slow
def test_neither_a_restart_nor_an_exact_step_improves_a_converged_result():
    gains = {seed: gain_after_convergence(seed) for seed in range(30)}
    assert sum(gain is not None for gain in gains.values()) >= 27
    assert {seed: gain for seed, gain in gains.items() if (gain or 0) > 0.005} == {}


@pytest.mark.parametrize(
    ("kind", "size", "norm"), product(("compact", "centered"), SIZES, ("frobenius", "spectral"))
)
def test_the_defaults_converge_with_every_part(kind, size, norm):
    formulation = Formulation.resolve(kind).replace(size=size, norm=norm, cohesion=Auto())
    assert formulation.solve("smooth", *clouds(30, 3)).stop is Status.CONVERGED


@pytest.mark.parametrize(
    "formulation",
    [Formulation("box", cohesion=Auto()), Formulation(norm="spectral"), CenteredFormulation()],
)
def test_a_false_claim_is_caught_for_every_variant(formulation):
    class Hasty(Solver):
        supports = frozenset({"cohesion"})

        def minimize(self, run):
            run.record(0.0)
            return Outcome(np.diag([0.0, 5.0, 5.0]), Status.CONVERGED)

    with pytest.warns(InaccurateWarning, match="One exact S-step lowers"):
        assert formulation.solve(Hasty(), *clouds()).stop is Status.INACCURATE


def test_a_centre_leaves_the_rows_span_if_that_is_lower():
    X, y = clouds(8, 1, distance=0.5)
    X = np.column_stack([X, 2 * X, np.full(8, 3.0)])
    formulation = CenteredFormulation("trace", c1=0.14, c2=0.002, c3=1270, standardize=False)
    solution = formulation.solve("smooth", X, y)
    # No row is inside, so all that is left is the regulariser's minimum.
    assert (solution.stop, solution.objective < -0.99 * 3 / 2 / 1270) == (Status.CONVERGED, True)
    assert formulation.objective(solution.matrix, X, y) == pytest.approx(solution.objective)


@pytest.mark.parametrize(
    ("name", "formulation", "reachable"),
    [
        ("cohesion", Formulation("logdet", loss="squared-hinge", cohesion=Auto(9.8)), 48.8),
        ("spectral", Formulation("box", norm="spectral", c1=0.0042, c2=0.1, c3=59), 9.89),
        ("centered", CenteredFormulation("trace", c1=0.14, c2=0.002, c3=1270), -0.001),
    ],
)
def test_the_inputs_that_stalled(name, formulation, reachable, inputs):
    X = pd.read_csv(inputs / f"stalls_{name}.csv")
    y, weights = X.pop("label"), X.pop("weight") if "weight" in X else None
    solution = formulation.replace(standardize=False).solve("smooth", X, y, sample_weight=weights)
    assert (solution.stop, solution.objective < reachable) == (Status.CONVERGED, True)


class Walled(LogDet):
    def value(self, f):
        return super().value(f) if np.all(f >= 1) else np.inf

    def evaluate(self, matrix):
        return self.value(np.linalg.eigvalsh(matrix)), -np.linalg.inv(matrix)


def test_a_size_term_with_a_wall_is_not_converged_and_is_refused_for_that():
    X, y = (part[50::3] for part in load_iris(return_X_y=True))
    formulation = Formulation(Walled(), standardize=False)
    with held_warnings():
        assert formulation.solve("smooth", X - X.mean(axis=0), y).stop is not Status.CONVERGED
    with pytest.raises(IncompatibleError, match=r"size term is infinite at f = 0\.9"):
        formulation.solve("bundle")
