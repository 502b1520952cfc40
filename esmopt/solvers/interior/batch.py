"""The loop over a batch of programs, each an S-step or a node of the global search::

    minimise  regulariser(S̃) + Σ w · loss(a · Σ − b) + Σ max(0, wall · Σ)   over Σ ⪰ 0

Σ is the matrix in :attr:`Problem.whitening`'s coordinates. The programs advance together, so that
any size term, written in Python, is called once an iteration for all of them.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from esmopt._support.deadline import check_clock
from esmopt._support.symmetric import to_vector
from esmopt._support.threads import parallel_map
from esmopt._typing import Floats, HingeForm, Integers
from esmopt.formulations import Problem
from esmopt.solvers.interior import hinges, newton

_NUDGES = np.array([[1], [1 + newton.NUDGE], [1 - newton.NUDGE]])

_THREADED = 6000
"""A second thread helps once an iteration has this many hinges in all."""


class Results(NamedTuple):
    """For each program: the best Σ, its value, and an unproven lower bound, which may be −∞.

    That bound comes from the `slopes` of the losses and of the walls, at the iterate root · rootᵀ.
    A wall is the penalty for leaving a node's cone.
    """

    matrices: Floats
    values: Floats
    estimates: Floats
    slopes: Floats
    roots: Floats


def solve_programs(
    problem: Problem,
    slopes: Floats,
    roots: Floats,
    goal: newton.Goal,
    max_iter: int,
    chosen: tuple[Floats, Floats],
) -> Results:
    """Solve a batch of programs from Σ = root · rootᵀ. One that fails keeps its best bound.

    `slopes` holds the vectors a and the walls, in the shape (programs, entries of Σ, hinges +
    walls). `chosen` holds each hinge's offset b and weight w.
    """
    n_programs, n_entries, n_columns = slopes.shape
    costs = _costs(problem, *chosen, n_columns)
    if not (used := costs.linear + costs.square > 0).all():
        slopes = np.ascontiguousarray(slopes[..., used])
        costs = hinges.Costs(*(part[used] for part in costs))
    n_used = len(costs.offset)
    state = newton.Iterates(
        roots=np.array(roots, order="C"),
        duals=np.zeros((n_programs, n_entries)),
        held=np.zeros((n_programs, 4, n_used)),
        bounds=np.full(n_programs, -np.inf),
        values=np.full(n_programs, np.inf),
        best=np.ascontiguousarray(roots @ roots.mT),
        ended=np.zeros(n_programs, dtype=bool),
        prices=np.zeros((n_programs, n_used)),
        sources=np.array(roots, order="C"),
    )
    whitening, identity = problem.whitening, to_vector(np.eye(problem.dimension))
    rows, c3 = whitening[problem.size_block[0]], float(problem.weights.c3)

    def iterate(part: slice, running: Integers, size: Any) -> None:
        own: Any = tuple(array[part] for array in size)
        newton.iterate(running[part], state, slopes, costs, whitening, c3, own, identity, goal)

    with np.errstate(all="ignore"):
        for _ in range(max_iter):
            check_clock()
            if not len(running := (~state.ended).nonzero()[0]):
                break
            eigenvalues, axes = newton.decompose(running, rows, state.roots)
            nudged = eigenvalues[:, None] * _NUDGES
            bent = np.array(problem.size.gradient(nudged.ravel()), float).reshape(nudged.shape)
            size = (eigenvalues, axes, problem.size.values(eigenvalues) + problem.constant, bent)
            n_tasks = 2 if len(running) * (n_used + 100) >= _THREADED else 1
            cuts = [len(running) * task // n_tasks for task in range(n_tasks + 1)]
            parallel_map(iterate, list(map(slice, cuts, cuts[1:])), running, size)
    of_losses = np.zeros((n_programs, n_columns))
    of_losses[:, used] = state.prices / (costs.linear + costs.square)
    return Results(state.best, state.values, state.bounds, of_losses, state.sources)


def _costs(problem: Problem, signs: Floats, weights: Floats, n_columns: int) -> hinges.Costs:
    costs, n_hinges = hinges.Costs(*np.zeros((4, n_columns))), len(weights)
    is_squared, margin = cast(HingeForm, problem.loss.hinge_form)
    costs.offset[:n_hinges] = signs - margin
    (costs.square if is_squared else costs.linear)[:n_hinges] = weights
    costs.linear[n_hinges:] = 1.0
    shares = np.ones(n_columns)
    shares[n_hinges:] = max(n_hinges / hinges.BARRIER, 1)
    shares[:n_hinges] = weights > 0
    return costs._replace(barrier=hinges.BARRIER * shares / (shares.sum() or 1.0))
