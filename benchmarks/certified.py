"""The global solver: its speed, against SCIP, and how far the local solvers end from it."""

import statistics

import numpy as np
from timing import timed

from esmopt import (
    BundleSolver,
    Formulation,
    GaussSeidelSolver,
    GlobalSolver,
    SmoothSolver,
    datasets,
)
from esmopt.errors import held_warnings

SIZES = ("trace", "logdet", "box")
SCIP_SECONDS = 120


def clouds(rng, n_rows, n_columns):
    X, y = rng.normal(size=(n_rows, n_columns)), np.arange(n_rows) % 2
    X[:, 0] += rng.uniform(1, 4) * (y - 0.5)
    return X, y


def planar(seed, lowest, highest):
    """Clouds or a toy problem of 20 to 40 rows, with c1, c2 and c3 between powers of ten."""
    rng = np.random.default_rng([1, seed])
    n_rows, toy = int(rng.integers(20, 41)), datasets.TOYS[seed // 2 % 5]
    X, y = datasets.make_toy(toy, n_rows, seed) if seed % 2 else clouds(rng, n_rows, 2)
    c1, c2, c3 = 10 ** rng.uniform(lowest, highest)
    return Formulation(SIZES[seed % 3], c1=c1, c2=c2, c3=c3, standardize=seed % 4 < 2), X, y


def moderate(seed):
    return planar(seed, [-2, -1, -2], [0, 1, 0])


def extreme(seed):
    return planar(seed, [-12] * 3, [4] * 3)


def closing(label, instances, solver):
    solutions = [formulation.solve(solver, X, y) for formulation, X, y in instances]
    seconds = [solution.seconds for solution in solutions]
    return (
        f"`GlobalSolver`, {label}: gap {solver.gap:.1%} within {solver.time_limit} s",
        f"median {statistics.median(seconds):.2f} s, longest {max(seconds):.1f} s",
        f"{sum(solution.stop == 'converged' for solution in solutions)} of {len(solutions)}",
    )


def scip_interval(problem):
    """Solve the −tr problem as it is stated, with S̃ = LLᵀ and one α for each pair."""
    from pyscipopt import Model, quicksum

    model, (c1, c2, c3, *_) = Model(), problem.weights
    model.hideOutput()
    # The objective is at most 0 at the optimum, which gives ‖S̃‖ ≤ 2√3 / c3 and so bounds L.
    reach = float(np.sqrt(2 * np.sqrt(3) / c3))
    L = {
        (i, j): model.addVar(lb=0 if i == j else -reach, ub=reach)
        for i in range(3)
        for j in range(i + 1)
    }
    S = {key: model.addVar(lb=0 if key[0] == key[1] else -(reach**2), ub=reach**2) for key in L}
    for i, j in S:
        model.addCons(S[i, j] == quicksum(L[i, k] * L[j, k] for k in range(j + 1)))

    def form(x, z):
        return quicksum(
            float(x[i] * z[j]) * S[max(i, j), min(i, j)] for i in range(3) for j in range(3)
        )

    cost, norm, points = 0, model.addVar(), problem.pairs.points
    model.addCons(norm >= quicksum((1 if i == j else 2) * S[i, j] ** 2 for i, j in S))
    for x in points[problem.pairs.classes[0]]:
        for z in points[problem.pairs.classes[1]]:
            alpha, miss = model.addVar(ub=1), model.addVar()
            model.addCons(
                form(z, z) + 2 * alpha * form(z, x - z) + alpha**2 * form(x - z, x - z) <= 1 + miss
            )
            cost += c1 * miss
    for x in points:
        model.addCons(form(x, x) + (inside := model.addVar()) >= 1)
        cost += c2 * inside
    model.setObjective(cost + c3 * norm / 2 - quicksum(S[i, i] for i in range(3)))
    model.setParams({"limits/time": SCIP_SECONDS, "limits/gap": 1e-3})
    model.optimize()
    return model.getDualbound(), model.getPrimalbound(), model.getSolvingTime()


def against_scip():
    X, y = datasets.make_toy("overlap", 20)
    low, high, slow = scip_interval(Formulation().bind(X, y))
    gap = (high - low) / abs(high)
    fast, ours = timed(lambda: Formulation().solve(GlobalSolver(gap=gap), X, y))
    overlap = max(low, ours.lower_bound) <= min(high, ours.objective)
    return (
        f"`GlobalSolver`, 20 × 2: to the gap of {gap:.1%} that SCIP reaches",
        f"{fast:.2f} s against {slow:.0f} s; [{ours.lower_bound:.4f}, {ours.objective:.4f}] "
        f"against [{low:.4f}, {high:.4f}]",
        f"{slow / fast:,.0f}× sooner" if overlap else "the intervals do not overlap",
    )


def measure(_):
    yield closing("20 to 40 × 2", map(moderate, range(60)), GlobalSolver(time_limit=10))
    for shape, count, solver in (
        ((200, 2), 3, GlobalSolver(time_limit=60)),
        ((20, 3), 10, GlobalSolver(gap=0.01, time_limit=120)),
    ):
        instances = [
            (Formulation(SIZES[seed % 3]), *clouds(np.random.default_rng(seed), *shape))
            for seed in range(count)
        ]
        yield closing("{} × {}, default weights".format(*shape), instances, solver)
    yield against_scip()


LOCAL = {
    "`SmoothSolver`": SmoothSolver(time_limit=3),
    "`GaussSeidelSolver`": GaussSeidelSolver(time_limit=3),
    "`BundleSolver`": BundleSolver(time_limit=3),
    "`GaussSeidelSolver(literal=True)`": GaussSeidelSolver(time_limit=3, literal=True),
    "`BundleSolver(literal=True)`": BundleSolver(time_limit=3, literal=True),
}


def distances(formulation, X, y):
    """Return each solver's distance from the best known, and whether it wrongly says converged."""
    solutions = [formulation.solve(solver, X, y) for solver in LOCAL.values()]
    start = min(solutions, key=lambda solution: solution.objective)
    best = formulation.solve(GlobalSolver(time_limit=3), X, y, warm_start=start)
    lowest, rows = min(best.objective, start.objective), []
    for solution in solutions:
        step = formulation.solve(GaussSeidelSolver(max_iter=1), X, y, warm_start=solution)
        gain = (solution.objective - step.objective) / abs(solution.objective)
        rows.append(
            [
                (solution.objective - lowest) / abs(lowest),
                solution.stop == "converged" and gain > 0.01,
            ]
        )
    return np.array(rows), best.stop == "converged"


def misses(_):
    for label, draw, count in (("moderate", moderate, 60), ("the paper's range of", extreme, 100)):
        with held_warnings():
            tables, proven = zip(*(distances(*draw(seed)) for seed in range(count)), strict=True)
        for name, (distance, is_false) in zip(LOCAL, np.transpose(tables, (1, 2, 0)), strict=True):
            missed = distance[distance > 0.01]
            yield (
                f"{name}, {label} weights ({sum(proven)} of {count} certified)",
                f"{is_false.sum():.0f} falsely converged; median miss "
                f"{np.median(missed) if len(missed) else 0:.0%}",
                f"misses by over 1% on {len(missed)} of {count}",
            )
