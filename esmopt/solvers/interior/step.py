"""The exact S-step by the compiled interior-point method, with a proven bound on its optimum.

A large problem keeps only the hinges near their kink. The others are merged into a few groups, each
evaluated at its mean excess. By Jensen's inequality, that can only lower the objective.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from esmopt._support.symmetric import factorize, products, to_vector
from esmopt._typing import Floats, Mask
from esmopt.formulations import Problem
from esmopt.formulations.step import SStep
from esmopt.solvers import interior
from esmopt.solvers.duality import refusal_to_bound
from esmopt.solvers.step_bound import Slopes, bound_at_interior_point

_WHOLE_WORK = 60_000_000
"""No hinges are merged if an iteration takes at most this many operations: a few milliseconds."""

_MAX_COLUMNS = 16
"""An iteration costs the sixth power of the columns. With more, one step is slower than a solve."""

MAX_PAIRS = 500_000
"""The most pairs for which the convergence check may store several numbers each."""

_KEPT = 300
"""Each round keeps this many more hinges unmerged, plus one for each entry of S̃."""

_ROUNDS = 4


class SmallStep(NamedTuple):
    """The best matrix found, its value at the step's α, and a bound below the optimum or −∞.

    `multipliers` are those that prove the bound.
    """

    matrix: Floats
    value: float
    bound: float
    multipliers: Floats | None = None


def in_reach(problem: Problem) -> bool:
    """Tell whether :func:`small_step` can solve this problem's S-step, in about a second."""
    is_small = problem.dimension - 1 <= _MAX_COLUMNS and problem.pairs.n_across <= MAX_PAIRS
    extras = problem.weights.cohesion, problem.shape, problem.overrides, problem.pairs.max_pairs
    is_plain = not any(extras)
    return is_small and is_plain and not refusal_to_bound(problem.size, problem.loss, problem.norm)


def small_step(
    step: SStep, start: Floats, tolerance: float = 1e-8, enough: float = 0.0
) -> SmallStep:
    """Solve an S-step to the relative accuracy `tolerance`.

    If hinges must be merged, `start` should be near the optimum, and the result may be less
    accurate. The search then also ends once it knows whether the step lowers the value at `start`
    by more than `enough`.
    """
    problem = step.problem
    n_entries, n_hinges = math.comb(problem.dimension + 1, 2), len(problem.hinge_weights)
    if (step.alphas.size + n_entries) * (n_entries + 20) ** 2 <= _WHOLE_WORK:
        matrix, bound, multipliers = _solve(step, start, np.ones(n_hinges, dtype=bool), tolerance)
        return SmallStep(matrix, step.objective(matrix), bound, multipliers)
    best = first = SmallStep(start, step.objective(start), -math.inf)
    kept, excess = np.zeros(n_hinges, dtype=bool), step.excess(start)
    urgency = -np.abs(excess - problem.loss.corner)
    for _ in range(_ROUNDS):
        kept[np.argsort(np.where(kept, np.inf, -urgency))[: _KEPT + n_entries]] = True
        matrix, bound, multipliers = _solve(step, best.matrix, kept, tolerance)
        best = best._replace(bound=bound, multipliers=multipliers) if bound > best.bound else best
        # The next to keep are those that the step carries across their corner soonest.
        before, after = step.excess(best.matrix), step.excess(matrix)
        past = before - problem.loss.corner
        urgency = (before - after) / np.where(past, past, 1e-300)
        best = SmallStep(*_best_between(step, best.matrix, matrix), best.bound, best.multipliers)
        is_decided = first.value - best.bound <= enough or first.value - best.value > enough > 0
        if is_decided or best.value - best.bound <= 2 * tolerance * abs(best.value):
            break
    return best


def _best_between(step: SStep, start: Floats, end: Floats) -> tuple[Floats, float]:
    """Return the S-step's lowest point on the line between two matrices, and its value."""
    problem = step.problem
    first, move = step.excess(start), step.excess(end - start)
    move -= step.excess(0 * start)

    def value(share: float) -> float:
        hinges = problem.hinge_weights @ problem.loss.value(first + share * move)
        return problem.regulariser(start + share * (end - start))[0] + float(hinges)

    found = minimize_scalar(lambda log: value(10**log), bounds=(-8, 0), options={"xatol": 0.1})
    lowest, share = min((value(share), share) for share in (0.0, 10**found.x, 1.0))
    return start + share * (end - start), lowest


def _solve(step: SStep, near: Floats, kept: Mask, tolerance: float) -> tuple[Floats, float, Floats]:
    """Return the optimum, a bound and its multipliers. Hinges that are not `kept` are merged."""
    problem = step.problem
    probes, signs = step.probes(kept)
    probes = probes @ problem.whitening
    hinges: list[tuple[Floats, Floats, Floats]] = [
        (signs[:, None] * products(probes, probes), signs, problem.hinge_weights[kept])
    ]
    groups = [] if kept.all() else _groups(step, near, kept)
    hinges += [_merged(step, members) for members in groups]
    slopes, signs, weights = (np.concatenate(part) for part in zip(*hinges, strict=True))
    whitened = problem.whiten(near)
    root = factorize(whitened, 1e-9 * whitened.trace() + 1e-100)
    goal = interior.Goal(tolerance)
    found = interior.solve_programs(
        problem, slopes.T.copy()[None], root[None], goal, 150, (signs, weights)
    )
    of_losses = np.zeros(len(kept))
    of_losses[kept], of_groups = np.split(found.slopes[0], [len(probes)])
    for members, slope in zip(groups, of_groups, strict=True):
        of_losses[members] = slope
    bound = bound_at_interior_point(problem, Slopes.given(step, of_losses), found.roots[0])
    matrix = problem.unwhiten(found.matrices[0])
    return matrix if np.isfinite(matrix).all() else near, bound, problem.hinge_weights * of_losses


def _groups(step: SStep, near: Floats, kept: Mask) -> list[Mask]:
    """Group the hinges that are not kept: pairs and rows, on either side of the kink."""
    problem = step.problem
    is_pair = np.arange(len(kept)) < step.alphas.size
    numbers = 2 * is_pair + (step.excess(near) > problem.loss.corner)
    groups = [(numbers == number) & ~kept for number in range(4)]
    return [members for members in groups if problem.hinge_weights[members].any()]


def _merged(step: SStep, members: Mask) -> tuple[Floats, Floats, Floats]:
    """Return the one hinge that stands for a group: its slope, sign and weight."""
    problem = step.problem
    pairs = replace(problem.pairs, points=problem.pairs.points @ problem.whitening)
    weights = problem.hinge_weights * members
    slope = SStep(problem.changed(pairs=pairs), step.alphas).plane(weights / weights.sum())[1]
    sign = 1.0 if members[: step.alphas.size].any() else -1.0
    return to_vector(slope)[None], np.array([sign]), np.array([weights.sum()])
