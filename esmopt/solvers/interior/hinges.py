"""The interior-point method's work on each hinge.

A hinge with excess e costs w₁·paid + w₂·paid², where paid ≥ 0 and room = paid − e ≥ 0. Those two
have the multipliers `spare` and `price`. A Newton step eliminates all four, which leaves

    change of price = stiffness · change of e + pull.

`held` has the rows price, room, spare and paid, and `costs` the rows b, w₁, w₂ and the hinge's
weight in the barrier.
"""

import math

import numpy as np

from esmopt._support.compiling import subroutine
from esmopt._typing import Floats

BARRIER = 40
"""The total weight of the hinges' barriers. At 1 each, they would outweigh the cone's barrier."""


@subroutine
def centre(excess: Floats, costs: Floats, pull: float, times: float, held: Floats) -> float:
    """Start each hinge on the central path, and return the barrier parameter there.

    That parameter is `times` the size of the hinges' cost plus the regulariser's slope `pull`. From
    a much smaller one, the method makes slow progress along the boundary.
    """
    stake = 4 * pull
    for p in range(len(excess)):
        stake += abs(excess[p]) * (costs[1, p] + costs[2, p] * abs(excess[p]))
    level = times * stake / BARRIER
    for p in range(len(excess)):
        e, linear, square, target = excess[p], costs[1, p], costs[2, p], level * costs[3, p]
        least = target / (linear + 2 * square * max(e, 0.0) + math.sqrt(square * target))
        far = (abs(e) + math.sqrt(e**2 + 4 * least**2)) / 2
        room, paid = (least**2 / far, far) if e > 0 else (far, least**2 / far)
        room, paid = room + least, paid + least
        held[0, p], held[1, p], held[2, p], held[3, p] = target / room, room, target / paid, paid
    return level


@subroutine
def totals(excess: Floats, costs: Floats, held: Floats) -> tuple[float, float, float, float]:
    """Return the hinges' cost, their Lagrangian below it, its absolute sum, and complementarity."""
    cost = lagrangian = magnitude = products = 0.0
    for p in range(len(excess)):
        e, price, linear, square = excess[p], held[0, p], costs[1, p], costs[2, p]
        over = max(e, 0.0)
        cost += over * (linear + square * over)
        # With no square, a price is above its weight by rounding alone.
        beyond = max(price - linear, 0.0) if square > 0 else 0.0
        lagrangian += price * e - beyond**2 / max(4 * square, 1e-300)
        magnitude += price * (abs(e) + abs(costs[0, p]))
        products += price * held[1, p] + held[2, p] * held[3, p]
    return cost, lagrangian, magnitude, products


@subroutine
def stiffen(costs: Floats, held: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the `work` array of an iteration, and the slopes times their stiffness.

    The rows of `work` are the four reciprocals of `held`, the derivative of paid in price, and the
    stiffness.
    """
    work, stiffened = np.empty((6, held.shape[1])), np.empty(slopes.shape)
    for row in range(4):
        for p in range(held.shape[1]):
            work[row, p] = 1 / held[row, p]
    for p in range(held.shape[1]):
        work[4, p] = 1 / (2 * costs[2, p] + held[2, p] * work[3, p])
    for p in range(held.shape[1]):
        work[5, p] = 1 / (held[1, p] * work[0, p] + work[4, p])
    for entry in range(len(slopes)):
        for p in range(held.shape[1]):
            stiffened[entry, p] = slopes[entry, p] * work[5, p]
    return work, stiffened


@subroutine
def pull(excess: Floats, costs: Floats, held: Floats, work: Floats, aims: Floats) -> Floats:
    """Return the change of each price at fixed e. `aims` are the complementarity targets."""
    out = np.empty(len(excess))
    for p in range(len(excess)):
        surplus = aims[1, p] * work[3, p] + held[0, p] - costs[1, p] - 2 * costs[2, p] * held[3, p]
        out[p] = work[5, p] * (
            aims[0, p] * work[0, p] + excess[p] - held[3, p] - work[4, p] * surplus
        )
    return out


@subroutine
def respond(
    moved: Floats,
    pulls: Floats,
    costs: Floats,
    held: Floats,
    work: Floats,
    aims: Floats,
    out: Floats,
) -> float:
    """Write the relative change of `held` when e changes by `moved`. Return the largest drop."""
    for p in range(len(moved)):
        out[0, p] = (work[5, p] * moved[p] + pulls[p]) * work[0, p]
    for p in range(len(moved)):
        out[1, p] = aims[0, p] * work[0, p] * work[1, p] - 1 - out[0, p]
    for p in range(len(moved)):
        price, slope = held[0, p] * (1 + out[0, p]), costs[1, p] + 2 * costs[2, p] * held[3, p]
        out[3, p] = work[4, p] * work[3, p] * (aims[1, p] * work[3, p] + price - slope)
    for p in range(len(moved)):
        out[2, p] = aims[1, p] * work[2, p] * work[3, p] - 1 - out[3, p]
    a = b = c = d = 0.0
    for p in range(len(moved)):
        a, b, c, d = min(a, out[0, p]), min(b, out[1, p]), min(c, out[2, p]), min(d, out[3, p])
    return -min(a, b, c, d)


@subroutine
def products_after(held: Floats, change: Floats, length: float) -> float:
    """Return the complementarity after a step."""
    total = 0.0
    for row in (0, 2):
        for p in range(held.shape[1]):
            growth = (1 + length * change[row, p]) * (1 + length * change[row + 1, p])
            total += held[row, p] * held[row + 1, p] * growth
    return total


@subroutine
def aim(
    costs: Floats, held: Floats, change: Floats, length: float, target: float, aims: Floats
) -> None:
    """Set the complementarity targets to `target`, with Mehrotra's second-order correction."""
    for side in range(2):
        row = 2 * side
        for p in range(held.shape[1]):
            second = held[row, p] * held[row + 1, p] * change[row, p] * change[row + 1, p]
            aims[side, p] = target * costs[3, p] - length * second


@subroutine
def advance(held: Floats, change: Floats, length: float) -> None:
    """Take a step."""
    for row in range(4):
        for p in range(held.shape[1]):
            held[row, p] *= 1 + length * change[row, p]
