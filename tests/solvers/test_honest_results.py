"""A sampled, cut-off or stalled solve does not pass for the optimum."""

import numpy as np
import pytest
from instances import mixed
from reference import clouds, fans

from esmopt import MidpointFormulation, SmoothSolver, Status, compare
from esmopt.data.pair_sets import PartnerLists
from esmopt.errors import InaccurateWarning, InputError, held_warnings
from esmopt.formulations import variant

NUCLEAR = MidpointFormulation(norm="nuclear")


def test_a_sample_that_misleads_is_named():
    X, y = clouds(200, 13, distance=1)
    formulation = MidpointFormulation(kernel="rbf")
    with held_warnings() as held:
        sampled = formulation.solve(SmoothSolver(max_pairs=1024), X, y)
    assert sampled.objective > 1.05 * formulation.solve("smooth", X, y).objective
    assert any("max_pairs" in str(warning) for warning in held)


@pytest.mark.slow
def test_a_result_that_a_restart_improves_is_not_converged():
    formulation, X, y, weights = mixed(352)
    with held_warnings():
        first = formulation.solve("smooth", X, y, sample_weight=weights)
        again = formulation.solve("smooth", X, y, sample_weight=weights, warm_start=first)
    is_improved = again.objective < first.objective - 0.01 * abs(first.objective)
    assert not (is_improved and first.stop is Status.CONVERGED)


@pytest.mark.slow
def test_wide_rows_are_solved_in_their_span():
    X, y = clouds(20, 4000)
    solution = NUCLEAR.solve("smooth", X, y)
    assert solution.gap <= 1e-3 and len(solution.ellipsoid.core) <= 22
    assert NUCLEAR.objective(solution, X, y) == pytest.approx(solution.objective)


def test_a_time_limit_covers_the_factorisation(monkeypatch):
    monkeypatch.setattr(variant, "LARGE_ORDER", 0)
    with pytest.warns(InaccurateWarning, match="time_limit"):
        solution = NUCLEAR.replace(kernel="rbf").solve(SmoothSolver(time_limit=1e-6), *clouds(300))
    assert (solution.stop, solution.lower_bound, solution.landmarks) == ("time_limit", None, 100)


def test_the_iteration_limit_is_named_at_the_users_line_and_in_a_table():
    short = MidpointFormulation().solve(SmoothSolver(max_iter=3))
    with pytest.warns(InaccurateWarning, match="max_iter=3") as caught:
        short.fit(*clouds(30))
    assert caught[0].filename == __file__
    assert "max_iter=3" in compare(*clouds(30), [short])["reason"][0]


def test_a_kernel_that_is_not_semidefinite_is_not_blamed_on_standardising():
    X, y = clouds(30)
    with pytest.raises(InputError, match="not positive semidefinite") as caught:
        MidpointFormulation(kernel=lambda A, B: np.tanh(A @ B.T)).solve("smooth", X + 50, y)
    assert "standardi" not in str(caught.value)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_lists_of_partners_give_unbiased_sums(n_classes):
    X, y = fans(37, n_classes)
    weights = np.random.default_rng(0).lognormal(size=37)
    problem, matrix = MidpointFormulation().bind(X, y, weights), np.eye(3) / 2

    def losses(pair_set):
        pairs = problem.pairs.take(
            [np.arange(37)[own] for own in problem.pairs.classes], pair_set=pair_set
        )
        return pairs.loss(matrix, problem.weights.hinges, 0.1, problem.penalty).value

    drawn = [losses(PartnerLists(3 * 37, problem.pairs.counts, seed)) for seed in range(400)]
    error = np.std(drawn) / 20
    assert error > 0 and abs(np.mean(drawn) - losses(problem.pairs.pair_set)) < 4 * error
