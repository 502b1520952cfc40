"""The fast solvers against the paper's method written plainly in CVXPY."""

import cvxpy as cp
import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from timing import fastest, timed

from esmopt import Auto, BundleSolver, Formulation, SmoothSolver, datasets


def plain_steps(X, y, weights, n_steps):
    """Yield the time and the optimum of each exact Gauss-Seidel step, with −tr."""
    points = np.column_stack([np.ones(len(X)), X])
    starts = np.repeat(points[y == 1], np.sum(y == 0), axis=0)
    ends = np.tile(points[y == 0], (np.sum(y == 1), 1))
    along, alphas = starts - ends, np.full(len(starts), 0.5)

    def step():
        S, probes = cp.Variable((points.shape[1],) * 2, PSD=True), ends + alphas[:, None] * along
        misses = cp.pos(cp.sum(cp.multiply(probes @ S, probes), axis=1) - 1)
        inside = cp.pos(1 - cp.sum(cp.multiply(points @ S, points), axis=1))
        cost = weights.c1 * cp.sum(misses) + weights.c2 * cp.sum(inside)
        problem = cp.Problem(cp.Minimize(cost - cp.trace(S) + weights.c3 * cp.sum_squares(S) / 2))
        value, mapped = problem.solve(cp.CLARABEL), along @ S.value
        alphas[:] = np.clip(
            -np.sum(mapped * ends, 1) / np.sum(mapped * along, 1).clip(1e-300), 0, 1
        )
        return value

    for _ in range(n_steps):
        yield timed(step)


def on_heart(label, formulation, X, y):
    steps = list(plain_steps(X, y, formulation.bind(X, y).weights, 8))
    slow, goal = sum(seconds for seconds, _ in steps), steps[-1][1]
    # Eight steps can reach the optimum itself, which Clarabel reports to about six digits.
    goal += 1e-6 * abs(goal)
    smooth = formulation.solve(SmoothSolver(callback=lambda record: record.objective <= goal))
    bundle = formulation.solve(BundleSolver(max_iter=1, gap_tol=0.01))
    reached, first = smooth.fit(X, y), bundle.fit(X, y).history[0]
    fast, quick = fastest(lambda: smooth.fit(X, y), lambda: bundle.fit(X, y), repeats=5)
    yield (
        f"heart, {label}: `SmoothSolver` to the objective of 8 exact steps",
        f"{fast:.3f} s against {slow:.1f} s; {reached.objective:.6f} against {goal:.6f}",
        f"{slow / fast:,.0f}× faster" if reached.objective <= goal else "not reached",
    )
    gap = (first.step_objective - first.step_bound) / abs(first.step_objective)
    yield (
        f"heart, {label}: `BundleSolver`, one S-step to a 1% gap",
        f"{quick:.3f} s against {steps[0][0]:.1f} s; gap {gap:.2%}",
        f"{steps[0][0] / quick:,.0f}× faster" if gap <= 0.01 else "not reached",
    )


def as_low_as_gauss_seidel(seed):
    rng, y = np.random.default_rng(seed), np.arange(24) % 2
    X = rng.normal(size=(24, 2 + seed % 4))
    X[:, 0] += rng.uniform(1, 4) * y
    weights = [{}, {"c1": 0.05, "c2": 0.2, "c3": 0.5}, {"c1": 1.0, "c2": 1.0, "c3": 0.1}]
    formulation = Formulation(["trace", "logdet", "box"][seed % 3], **weights[seed // 10])
    smooth, exact = (formulation.solve(name, X, y).objective for name in ("smooth", "gauss-seidel"))
    return smooth <= exact + 1e-3 * abs(exact)


def measure(folder):
    X, y = datasets.load("heart", folder)
    X, _, y, _ = train_test_split(X, y.to_numpy(), train_size=135, stratify=y, random_state=0)
    yield from on_heart("default weights", Formulation(standardize=False), scale(X), y)
    stiff = Formulation(c1=Auto(20), c3=Auto(0.3), standardize=False)
    yield from on_heart("20 × c1 and 0.3 × c3", stiff, scale(X), y)
    wins = sum(map(as_low_as_gauss_seidel, range(30)))
    yield (
        "`SmoothSolver` as low as Gauss-Seidel, within 1e-3",
        f"{wins} of 30 instances",
        f"{wins / 30:.0%}",
    )
