"""One iteration of the interior-point method: Mehrotra's predictor and corrector (HKM direction).

Each iteration is stated in coordinates Δ with Σ = root · Δ · rootᵀ, in which the iterate is the
identity. That keeps it accurate when the eigenvalues are many orders of magnitude apart.
Symmetric matrices are vectors, as in :mod:`esmopt._support.symmetric`.
"""

import math
from typing import NamedTuple

import numpy as np

from esmopt._support.compiling import compiled_carefully, subroutine
from esmopt._typing import Floats, Integers, Mask
from esmopt.solvers.interior import hinges, small
from esmopt.solvers.interior.estimate import cone_charge

NUDGE = 1e-4
"""The relative step of the differences that give φ″."""

_ROUNDING = 4e-15


class Goal(NamedTuple):
    """When to stop a program: its bound reaches `cutoff`, or its duality gap is small.

    Small means `tolerance` times the value, or `share` times the bound's distance from the cutoff.
    `level` scales the first barrier parameter, and may be lower if the start is good.
    """

    tolerance: float
    cutoff: float = math.inf
    share: float = 0.0
    level: float = 1.0


class Iterates(NamedTuple):
    """The state of a batch of programs. `prices` and `sources` are from the highest bound."""

    roots: Floats
    duals: Floats
    held: Floats
    bounds: Floats
    values: Floats
    best: Floats
    ended: Mask
    prices: Floats
    sources: Floats


@compiled_carefully
def decompose(running: Integers, rows: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of rows · Σ · rowsᵀ, and the axes that measure them in Δ."""
    axes = np.empty((len(running), len(rows), roots.shape[1]))
    eigenvalues = np.empty((len(running), len(rows)))
    for n in range(len(running)):
        small.multiply(rows, roots[running[n]], axes[n])
        small.orthogonalise(axes[n], eigenvalues[n])
    return eigenvalues, axes


@compiled_carefully
def iterate(
    running: Integers,
    state: Iterates,
    slopes: Floats,
    costs: hinges.Costs,
    whitening: Floats,
    c3: float,
    size: tuple[Floats, Floats, Floats, Floats],
    identity: Floats,
    goal: Goal,
) -> None:
    """Evaluate each running program, and then either end it or take one step.

    `size` holds the size term's eigenvalues, axes and value, and φ′ at, above and below each
    eigenvalue.
    """
    n_entries, n_hinges = slopes.shape[1:]
    order = len(whitening)
    change, hessian = np.empty((n_entries, n_entries)), np.empty((n_entries, n_entries))
    scaled, excess = np.empty((n_entries, n_hinges)), np.empty(n_hinges)
    full, gram, gradient = np.empty((order, order)), np.empty((order, order)), np.empty(n_entries)
    for n in range(len(running)):
        b = running[n]
        root, dual, held = state.roots[b], state.duals[b], hinges.named(state.held[b])
        small.congruence(root.T, change)
        np.dot(change, slopes[b], scaled)
        np.dot(identity, scaled, excess)
        small.add(excess, -1.0, costs.offset)
        small.multiply(whitening, root, full)
        small.multiply(full.T, full, gram)
        base = size[2][n] + _norm_model(gram, c3, identity, gradient, hessian)
        _add_size_model(size[0][n], size[1][n], size[3][n], gradient, hessian)
        if dual[0] == 0:
            regulariser_scale = math.sqrt(small.dot(gradient, gradient))
            small.add(
                dual, hinges.centre(excess, costs, regulariser_scale, goal.level, held), identity
            )
        small.add(gradient, 1.0, np.dot(scaled, held.price))

        cost, lagrangian, magnitude, products = hinges.totals(excess, costs, held)
        if base + cost <= state.values[b]:
            state.values[b] = base + cost
            small.multiply(root, root.T, state.best[b])
        lagrangian += base - _ROUNDING * (magnitude + abs(base))
        hope = lagrangian - small.dot(gradient, identity)
        if state.bounds[b] < hope <= state.values[b]:
            bound = lagrangian - cone_charge(gradient, gram, c3)
            if bound > state.bounds[b]:
                state.bounds[b] = bound
                small.assign(state.prices[b], held.price)
                small.assign(state.sources[b].ravel(), root.ravel())
        state.ended[b] = _is_met(goal, state.bounds[b], state.values[b])
        if not state.ended[b]:
            products += small.dot(dual, identity)
            state.ended[b] = not _step(
                root, dual, held, scaled, excess, costs, gradient, hessian, identity, products,
                size[0][n], size[1][n],
            )  # fmt: skip


@subroutine
def _is_met(goal: Goal, bound: float, value: float) -> bool:
    allowed = goal.share * (goal.cutoff - bound) if goal.share else 0.0
    close = value - bound <= max(goal.tolerance * abs(value), allowed)
    return bound > -math.inf and (close or bound >= goal.cutoff)


@subroutine
def _norm_model(
    gram: Floats, c3: float, identity: Floats, gradient: Floats, hessian: Floats
) -> float:
    """Return c3 ‖S̃‖² / 2, and write its gradient and Hessian."""
    small.congruence(gram, hessian)
    for i in range(len(gradient)):
        for j in range(len(gradient)):
            hessian[i, j] *= c3
        gradient[i] = small.dot(hessian[i], identity)
    return small.dot(gradient, identity) / 2


@subroutine
def _add_size_model(
    f: Floats, axes: Floats, slopes: Floats, gradient: Floats, hessian: Floats
) -> None:
    """Add the size term's gradient, and its Hessian from divided differences of φ′."""
    along = np.empty(len(gradient))
    for i in range(len(f)):
        for j in range(i, len(f)):
            high, low = (i, j) if f[i] > f[j] else (j, i)
            run = f[high] * (1 + NUDGE) - f[low] * (1 - NUDGE)
            bend = max((slopes[1, high] - slopes[2, low]) / run, 0.0)
            small.outer(axes, i, j, along)
            if i == j:
                small.add(gradient, slopes[0, i], along)
            for entry in range(len(along)):
                small.add(hessian[entry], bend * along[entry], along)


@subroutine
def _step(
    root: Floats,
    dual: Floats,
    held: hinges.Variables,
    scaled: Floats,
    excess: Floats,
    costs: hinges.Costs,
    gradient: Floats,
    hessian: Floats,
    identity: Floats,
    products: float,
    eigenvalues: Floats,
    axes: Floats,
) -> bool:
    """Move `root`, `dual` and `held`. Return False if that fails numerically."""
    order, n_entries = len(root), len(dual)
    shared, curved = hinges.eliminate(costs, held, scaled)
    coupling, square = small.product_map(dual, order), np.dot(curved, scaled.T)
    for entry in range(n_entries):
        small.add(hessian[entry], 1.0, square[entry])
        small.add(hessian[entry], 1.0, coupling[entry])
        hessian[entry, entry] *= 1 + 1e-14
    if not small.cholesky(hessian):
        return False

    aims = hinges.Aims(np.zeros(len(excess)), np.zeros(len(excess)))
    change = hinges.named(np.empty((4, len(excess))))
    cone_aim, dual_move = np.zeros(n_entries), np.empty(n_entries)
    factor = np.empty((order, order))
    for margin in (1.0, 0.97):
        pulls = hinges.pull(excess, costs, held, shared, aims)
        move = np.dot(scaled, pulls)
        for entry in range(n_entries):
            move[entry] = cone_aim[entry] - gradient[entry] - move[entry]
        small.solve_factored(hessian, move)
        for entry in range(n_entries):
            dual_move[entry] = cone_aim[entry] - dual[entry] - small.dot(coupling[entry], move)
        fall = hinges.respond(np.dot(move, scaled), pulls, costs, held, shared, aims, change)
        length = small.step_inside(dual, dual_move, 1 / max(fall, margin), factor)
        length = margin * small.step_inside(identity, move, length, factor)
        if margin == 1:
            then = hinges.products_after(held, change, length)
            for i in range(n_entries):
                then += (identity[i] + length * move[i]) * (dual[i] + length * dual_move[i])
            centring = min(max(then / products, 0.01), 1.0) ** 2
            target = centring * products / (2 * hinges.BARRIER + order)
            hinges.aim(costs, held, change, length, target, aims)
            second = small.product_map(move, order)
            for entry in range(n_entries):
                cone_aim[entry] = target * identity[entry]
                cone_aim[entry] -= length * small.dot(second[entry], dual_move)

    # A size term may be steep near 0, where Newton's method would take long to come back from.
    for i in range(len(axes) if len(axes) < order else 0):
        small.outer(axes, i, i, cone_aim)
        length = min(length, 0.7 / max(-small.dot(cone_aim, move) / eigenvalues[i], 1e-9))
    length = small.step_inside(identity, move, length, factor)
    if not length > 0:
        return False
    hinges.advance(held, change, length)
    small.multiply(root.copy(), factor, root)
    small.add(dual, length, dual_move)
    small.congruence(factor.T, square)
    moved = dual.copy()
    for entry in range(n_entries):
        dual[entry] = small.dot(square[entry], moved)
    return True
