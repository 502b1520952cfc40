"""After a stop, no solver starts more work. The clock here is a counter, so nothing is timed."""

import itertools

import numpy as np
import pytest
from reference import clouds

from esmopt import Formulation, SmoothSolver, Solver, Status
from esmopt._support import deadline
from esmopt.bounds import enclosure
from esmopt.errors import held_warnings
from esmopt.solvers import run

X, Y = clouds(40, 5, distance=1.5)


@pytest.fixture
def proofs(monkeypatch):
    """A list with an entry for each matrix product that a proof has made."""
    made, product = [], enclosure._product

    def counted(multiply, *arguments):
        made.extend([1] * (multiply is np.matmul))
        return product(multiply, *arguments)

    monkeypatch.setattr(enclosure, "_product", counted)
    return made


CASES = [
    ("midpoint", {"kernel": "rbf"}, "smooth"),
    ("midpoint", {"kernel": "rbf", "shape": "bounded"}, "smooth"),
    ("midpoint", {"shape": "diagonal"}, "smooth"),
    ("compact", {}, "smooth"),
    ("centered", {}, "smooth"),
    ("compact", {}, "bundle"),
]


@pytest.mark.parametrize(("kind", "fields", "name"), CASES)
@pytest.mark.parametrize("stop", [Status.STOPPED, Status.TIME_LIMIT])
def test_no_proof_starts_after_a_stop(kind, fields, name, stop, proofs, monkeypatch):
    def interrupt(iteration):
        proofs.clear()
        if stop is Status.TIME_LIMIT:
            for module in (run, deadline):
                monkeypatch.setattr(module, "clock", itertools.count(1e12).__next__)
        return stop is Status.STOPPED

    solver = Solver.resolve(name).replace(callback=interrupt, time_limit=1e6)
    with held_warnings():
        solution = Formulation.resolve(kind).replace(**fields).solve(solver, X, Y)
    # The regulariser's own minimum, the bound that is left, takes one product of order 1.
    assert (solution.stop, solution.n_iter, len(proofs) <= 2) == (stop, 1, True)
    assert kind != "midpoint" or -np.inf < solution.lower_bound < solution.objective


def test_a_stop_keeps_the_bound_that_was_proven():
    solver = SmoothSolver(callback=lambda iteration: iteration.lower_bound is not None)
    solution = Formulation.resolve("convex").solve(solver, X, Y)
    assert solution.lower_bound == solution.history[-1].lower_bound


def test_a_convergence_check_that_runs_out_of_time_says_so(monkeypatch):
    class Late(Solver):
        def minimize(self, own):
            outcome = SmoothSolver().descend(own)
            for module in (run, deadline):
                monkeypatch.setattr(module, "clock", itertools.count(1e12).__next__)
            return outcome

    assert Formulation("box").solve(Late(time_limit=1e6), X, Y).stop is Status.TIME_LIMIT
