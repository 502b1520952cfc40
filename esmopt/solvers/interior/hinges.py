"""The interior-point method's work on each hinge.

A hinge with excess e costs w₁·paid + w₂·paid², where paid ≥ 0 and room = paid − e ≥ 0. Those two
have the multipliers `spare` and `price`. A Newton step eliminates all four, which leaves

    change of price = curvature · change of e + pull.

Every array has one entry for each hinge. Short loops over few arrays are the ones that vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from esmopt._support.compiling import subroutine
from esmopt._typing import Floats

BARRIER = 40
"""The total weight of the hinges' barriers. At 1 each, they would outweigh the cone's barrier."""


class Costs(NamedTuple):
    """The offset b in e = ⟨a, Σ⟩ − b, the weights w₁ and w₂, and the weight in the barrier."""

    offset: Floats
    linear: Floats
    square: Floats
    barrier: Floats


class Variables(NamedTuple):
    """The hinges' four variables, or a number for each of them, such as its relative change."""

    price: Floats
    room: Floats
    spare: Floats
    paid: Floats


class Aims(NamedTuple):
    """The complementarity targets: those of price · room, and those of spare · paid."""

    of_room: Floats
    of_paid: Floats


class Elimination(NamedTuple):
    """The variables' reciprocals, the derivative of paid in price, and the curvature."""

    inverse: Variables
    paid_by_price: Floats
    curvature: Floats


@subroutine
def named(rows: Floats) -> Variables:
    """Return the four rows of an array, which share its memory."""
    return Variables(rows[0], rows[1], rows[2], rows[3])


@subroutine
def centre(
    excess: Floats, costs: Costs, regulariser_scale: float, times: float, held: Variables
) -> float:
    """Start each hinge on the central path, and return the barrier parameter there.

    That parameter is `times` the size of the hinges' cost plus the regulariser's slope
    `regulariser_scale`. From a much smaller one, the method makes slow progress along the boundary.
    """
    stake = 4 * regulariser_scale
    for p in range(len(excess)):
        stake += abs(excess[p]) * (costs.linear[p] + costs.square[p] * abs(excess[p]))
    level = times * stake / BARRIER
    for p in range(len(excess)):
        e, square, target = excess[p], costs.square[p], level * costs.barrier[p]
        least = target / (costs.linear[p] + 2 * square * max(e, 0.0) + math.sqrt(square * target))
        far = (abs(e) + math.sqrt(e**2 + 4 * least**2)) / 2
        room, paid = (least**2 / far, far) if e > 0 else (far, least**2 / far)
        room, paid = room + least, paid + least
        held.room[p], held.price[p] = room, target / room
        held.paid[p], held.spare[p] = paid, target / paid
    return level


@subroutine
def totals(excess: Floats, costs: Costs, held: Variables) -> tuple[float, float, float, float]:
    """Return the hinges' cost, their Lagrangian below it, its absolute sum, and complementarity."""
    cost = lagrangian = magnitude = products = 0.0
    for p in range(len(excess)):
        e, price, linear, square = excess[p], held.price[p], costs.linear[p], costs.square[p]
        over = max(e, 0.0)
        cost += over * (linear + square * over)
        # With no square, a price is above its weight by rounding alone.
        beyond = max(price - linear, 0.0) if square > 0 else 0.0
        lagrangian += price * e - beyond**2 / max(4 * square, 1e-300)
        magnitude += price * (abs(e) + abs(costs.offset[p]))
        products += price * held.room[p] + held.spare[p] * held.paid[p]
    return cost, lagrangian, magnitude, products


@subroutine
def eliminate(costs: Costs, held: Variables, slopes: Floats) -> tuple[Elimination, Floats]:
    """Return what an iteration's Newton steps share, and the slopes times their curvature."""
    count = len(held.price)
    rows, curved = np.empty((6, count)), np.empty(slopes.shape)
    inverse, paid_by_price, curvature = named(rows), rows[4], rows[5]
    for row in range(4):
        values, reciprocals = held[row], inverse[row]
        for p in range(count):
            reciprocals[p] = 1 / values[p]
    for p in range(count):
        paid_by_price[p] = 1 / (2 * costs.square[p] + held.spare[p] * inverse.paid[p])
    for p in range(count):
        curvature[p] = 1 / (held.room[p] * inverse.price[p] + paid_by_price[p])
    for entry in range(len(slopes)):
        for p in range(count):
            curved[entry, p] = slopes[entry, p] * curvature[p]
    return Elimination(inverse, paid_by_price, curvature), curved


@subroutine
def pull(excess: Floats, costs: Costs, held: Variables, shared: Elimination, aims: Aims) -> Floats:
    """Return the change of each price at fixed e."""
    (inverse, paid_by_price, curvature), out = shared, np.empty(len(excess))
    for p in range(len(excess)):
        slope = costs.linear[p] + 2 * costs.square[p] * held.paid[p]
        surplus = aims.of_paid[p] * inverse.paid[p] + held.price[p] - slope
        shortfall = aims.of_room[p] * inverse.price[p] + excess[p] - held.paid[p]
        out[p] = curvature[p] * (shortfall - paid_by_price[p] * surplus)
    return out


@subroutine
def respond(
    moved: Floats,
    pulls: Floats,
    costs: Costs,
    held: Variables,
    shared: Elimination,
    aims: Aims,
    change: Variables,
) -> float:
    """Write the relative `change` of `held` when e changes by `moved`. Return the largest drop."""
    inverse, paid_by_price, curvature = shared
    for p in range(len(moved)):
        change.price[p] = (curvature[p] * moved[p] + pulls[p]) * inverse.price[p]
    for p in range(len(moved)):
        change.room[p] = aims.of_room[p] * inverse.price[p] * inverse.room[p] - 1 - change.price[p]
    for p in range(len(moved)):
        price = held.price[p] * (1 + change.price[p])
        slope = costs.linear[p] + 2 * costs.square[p] * held.paid[p]
        surplus = aims.of_paid[p] * inverse.paid[p] + price - slope
        change.paid[p] = paid_by_price[p] * inverse.paid[p] * surplus
    for p in range(len(moved)):
        change.spare[p] = aims.of_paid[p] * inverse.spare[p] * inverse.paid[p] - 1 - change.paid[p]
    a = b = c = d = 0.0
    for p in range(len(moved)):
        a, b = min(a, change.price[p]), min(b, change.room[p])
        c, d = min(c, change.spare[p]), min(d, change.paid[p])
    return -min(a, b, c, d)


@subroutine
def products_after(held: Variables, change: Variables, length: float) -> float:
    """Return the complementarity after a step."""
    total = 0.0
    for p in range(len(held.price)):
        growth = (1 + length * change.price[p]) * (1 + length * change.room[p])
        total += held.price[p] * held.room[p] * growth
    for p in range(len(held.price)):
        growth = (1 + length * change.spare[p]) * (1 + length * change.paid[p])
        total += held.spare[p] * held.paid[p] * growth
    return total


@subroutine
def aim(
    costs: Costs, held: Variables, change: Variables, length: float, target: float, aims: Aims
) -> None:
    """Set the complementarity targets to `target`, with Mehrotra's second-order correction."""
    for p in range(len(held.price)):
        second = held.price[p] * held.room[p] * change.price[p] * change.room[p]
        aims.of_room[p] = target * costs.barrier[p] - length * second
    for p in range(len(held.price)):
        second = held.spare[p] * held.paid[p] * change.spare[p] * change.paid[p]
        aims.of_paid[p] = target * costs.barrier[p] - length * second


@subroutine
def advance(held: Variables, change: Variables, length: float) -> None:
    """Take a step."""
    for row in range(4):
        values, rates = held[row], change[row]
        for p in range(len(values)):
            values[p] *= 1 + length * rates[p]
