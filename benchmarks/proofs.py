"""Proofs on the paper's data: the global bound, the convex SDP, and the check of "converged"."""

import statistics
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from certified import clouds
from timing import in_new_process, timed

from esmopt import (
    Auto,
    BundleSolver,
    ConvexFormulation,
    Formulation,
    GaussSeidelSolver,
    GlobalSolver,
    SmoothSolver,
    datasets,
)
from esmopt.errors import SolverError, held_warnings
from esmopt.solvers.certified import sharing
from esmopt.solvers.conic import mosek_task
from esmopt.solvers.conic.backends import convex_program
from esmopt.solvers.smooth import local

SIZES = ("trace", "logdet", "box")
NARROW = ("liver", "heart", "fertility", "australian", "breast", "diabetes")
WIDE = (
    "breast_wisconsin", "divorce", "flowmeters", "gallstone", "ionosphere", "mesothelioma",
    "sonar", "svmguide3",
)  # fmt: skip
# Each takes one idea out of the bound.
WITHOUT = {
    "the anchor fixed": lambda: patch.object(sharing, "_PULL", 0.0),
    "the ceiling fixed": lambda: patch.object(sharing._Rounds, "_lower_ceiling", lambda *_: False),
}


def rows(name, folder, step=1):
    return (part.to_numpy()[::step] for part in datasets.load(name, folder))


def gaps(label, names, folder, step, **weights):
    solutions = [
        Formulation(size, **weights).solve(GlobalSolver(time_limit=60), *rows(name, folder, step))
        for name in names
        for size in SIZES
    ]
    found, seconds = [s.gap for s in solutions], [s.seconds for s in solutions]
    return (
        f"`GlobalSolver`, {label}",
        f"median {statistics.median(seconds):.1f} s, longest {max(seconds):.0f} s",
        f"{sum(gap <= 1e-3 for gap in found)} of {len(found)} within 0.1%; median gap "
        f"{statistics.median(found):.2%}, largest {max(found):.1%}",
    )


def bounds(folder):
    for step, kind in ((2, "half"), (1, "whole")):
        yield gaps(f"{kind} sets of up to 14 columns", NARROW, folder, step)
        yield gaps(f"{kind} sets of 22 to 60 columns", WIDE, folder, step)
    yield gaps("14 half sets, c1 × 3", NARROW + WIDE, folder, 2, c1=Auto(3))
    yield gaps("14 half sets, c3 × 0.3", NARROW + WIDE, folder, 2, c3=Auto(0.3))
    code = (
        "from certified import *\n"
        "X, y = clouds(np.random.default_rng(0), 1094, 64)\n"
        "solution = Formulation('box').solve(GlobalSolver(time_limit=60), X, y)\n"
        "result = solution.seconds, solution.gap"
    )
    (seconds, gap), peak = in_new_process(code)
    yield "`GlobalSolver`, 299,209 pairs × 64", f"{seconds:.0f} s, {peak:.2f} GB", f"gap {gap:.2%}"


def ideas(folder):
    for name, without in WITHOUT.items():
        with without():
            yield gaps(f"whole sets of 22 to 60 columns, {name}", WIDE, folder, 1)
            yield gaps(f"14 half sets, c1 × 3, {name}", NARROW + WIDE, folder, 2, c1=Auto(3))
            yield gaps(f"14 half sets, c3 × 0.3, {name}", NARROW + WIDE, folder, 2, c3=Auto(0.3))


def convex(folder):
    for label, names in (("14 whole sets", NARROW + WIDE), ("a1a", ["a1a"]), ("w1a", ["w1a"])):
        solutions = [
            ConvexFormulation(size).solve("smooth", *rows(name, folder))
            for name in names
            for size in SIZES
        ]
        yield (
            f"convex SDP by `SmoothSolver`, {label}",
            f"longest {max(s.seconds for s in solutions):.1f} s",
            f"{sum(s.stop == 'converged' for s in solutions)} of {len(solutions)} converged; "
            f"largest gap {max(s.gap for s in solutions):.0e}",
        )
    # The most rows of liver that DirectSolver takes.
    X, y = (part[:143] for part in rows("liver", folder, 2))
    for size in SIZES:
        fast, slow = (ConvexFormulation(size).solve(s, X, y) for s in ("smooth", "direct"))
        is_between = fast.lower_bound <= slow.objective <= fast.objective + 1e-6
        yield (
            f"convex SDP, {size}, {len(X)} × 5: `SmoothSolver` against `DirectSolver`",
            f"{fast.seconds:.3f} s against {slow.seconds:.1f} s",
            f"{slow.seconds / fast.seconds:.0f}× faster"
            if is_between
            else "not between the bounds",
        )


def mosek(_):
    def convert(n_rows, solver):
        X, y = clouds(np.random.default_rng(0), n_rows, 5)
        stated = ConvexFormulation().program(ConvexFormulation().bind(X, y))
        return convex_program(stated.objective, stated.constraints).get_problem_data(solver)[0]

    def build(n_rows):
        with mosek_task.open_task(convert(n_rows, mosek_task.interface())):
            pass

    build(10)
    ours, theirs = timed(lambda: build(30))[0], timed(lambda: convert(30, "MOSEK"))[0]
    yield (
        "MOSEK's task for the convex SDP, 30 × 5, against CVXPY's conversion",
        f"{ours:.2f} s against {theirs:.1f} s; {timed(lambda: build(140))[0]:.2f} s at 140 × 5",
        f"{theirs / ours:.0f}× faster",
    )


def drawn_weights():
    for number, name in enumerate(NARROW + WIDE):
        for draw in range(10):
            c1, c2, c3 = 10 ** np.random.default_rng([1, number, draw]).uniform(-12, 4, 3)
            size = SIZES[(number + draw) % 3]
            yield name, Formulation(size, c1=c1, c2=c2, c3=c3, standardize=draw % 2 == 0)


def statuses(folder):
    audit, spent, shares, stops, n_false = local.audit_step, [], [], [], 0

    def timed_audit(*arguments, **options):
        seconds, result = timed(lambda: audit(*arguments, **options))
        spent.append(seconds)
        return result

    with held_warnings(), patch.object(local, "audit_step", timed_audit):
        Formulation(c3=1e-12).solve("smooth", *datasets.make_toy("overlap", 20))
        for name, formulation in drawn_weights():
            spent.clear()
            solution = formulation.solve(SmoothSolver(), *rows(name, folder))
            stops.append(solution.stop)
            shares += [sum(spent) / (solution.seconds - sum(spent))] if spent else []
            if solution.stop == "converged":
                other = BundleSolver(max_iter=1, time_limit=5)
                step = formulation.solve(other, *rows(name, folder), warm_start=solution)
                n_false += step.objective < solution.objective - 0.01 * abs(solution.objective)
    yield (
        f"`SmoothSolver` at {len(stops)} draws of the paper's weights",
        ", ".join(f"{stops.count(stop)} {stop}" for stop in dict.fromkeys(stops)),
        f"{n_false} falsely converged",
    )
    yield (
        "the check, beside the rest of those solves",
        f"median {statistics.median(shares):.0%}, largest {max(shares):.0%}",
        f"over half on {sum(share > 0.5 for share in shares)} of {len(shares)}",
    )


def mixed_statuses(_):
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from instances import mixed

    stops, n_false = [], 0
    with held_warnings():
        for formulation, X, y, weights in map(mixed, range(500)):
            solution = formulation.solve("smooth", X, y, sample_weight=weights)
            stops.append(solution.stop)
            others = [SmoothSolver(), GaussSeidelSolver(max_iter=1)] * (
                solution.stop == "converged"
            )
            lowest = solution.objective
            for other in (other for other in others if not other.refusal(formulation)):
                with suppress(SolverError):
                    again = formulation.solve(
                        other, X, y, sample_weight=weights, warm_start=solution
                    )
                    lowest = min(lowest, again.objective)
            n_false += solution.objective - lowest > 0.005 * abs(solution.objective)
    yield (
        "`SmoothSolver` on 500 small instances of mixed parts, scales and weights",
        ", ".join(f"{stops.count(stop)} {stop}" for stop in dict.fromkeys(stops)),
        f"{n_false} improved by 0.5% by a warm restart or an exact step",
    )


def papers_method(folder):
    for size in SIZES:
        above, proven = [], []
        for name in NARROW + WIDE:
            data, formulation = list(rows(name, folder)), Formulation(size)
            found = formulation.solve(BundleSolver(literal=True), *data)
            best = formulation.solve(GlobalSolver(time_limit=60), *data)
            above.append((found.objective - best.objective) / abs(best.objective))
            proven.append((found.objective - best.lower_bound) / abs(best.objective))
        yield (
            f"the paper's method on the 14 whole sets, {size}",
            f"at most {max(above):.2%} above the best matrix known",
            f"proven within 0.1% on {sum(gap <= 1e-3 for gap in proven)}, within 1% on "
            f"{sum(gap <= 1e-2 for gap in proven)}, and within {max(proven):.1%} on all",
        )
