"""The pair loop's sum over a list of pairs: gather their products, score them, and scatter."""

import numpy as np

from esmopt._support.compiling import compiled, inlined, use_widest_vectors
from esmopt._typing import Floats, Integers
from esmopt.data.pair_sets import PairList
from esmopt.geometry.any_loss import Penalty
from esmopt.geometry.pair_loop import Family, closest, form_at, pair_hinge, shares

_NARROW = 8
"""Up to this many columns, adding a zero costs less than the mispredicted branch that skips it."""


def hinge_list(
    listed: PairList,
    points: Floats,
    mapped: Floats,
    forms: Floats,
    family: Family,
    pulled: Floats,
    both_ways: bool,
    penalty: Penalty | None,
) -> tuple[float, float, Floats, Floats]:
    """Do what :func:`esmopt.geometry.pair_loop.hinge_tiles` does, for a list of pairs.

    The positions α are all free or all equal. A `penalty` takes the place of the hinge.
    """
    work, weights = _gathered(listed.partners, points, mapped, forms), listed.weights.ravel()
    if penalty is None:
        loss, smoothed = _hinges(work, weights, family)
    else:
        alphas, lowest = positions(work, family.alphas)
        exact, rounded, slopes = penalty(family.sign * (lowest - 1), family.width)
        loss, smoothed = (family.scale * float(weights @ values) for values in (exact, rounded))
        work[0], work[2], work[1] = shares.py_func(family.scale * weights * slopes, alphas)  # type: ignore[attr-defined]
    return loss, smoothed, *_scattered(listed.partners, work, points, pulled, both_ways)


@compiled
def _gathered(partners: Integers, points: Floats, mapped: Floats, forms: Floats) -> Floats:
    """Return a, b and k of each pair, as three rows."""
    n_rows, count = partners.shape
    work = np.empty((3, n_rows * count))
    for i in range(n_rows):
        for place in range(count):
            j, product = np.uint64(partners[i, place]), points.dtype.type(0)
            for column in range(np.uint64(points.shape[1])):
                product += mapped[i, column] * points[j, column]
            pair = i * count + place
            work[0, pair], work[1, pair], work[2, pair] = forms[i], forms[j], product
    return work


@inlined
def _hinges_of_a_kind(
    work: Floats,
    weights: Floats,
    family: Family,
    is_fixed: bool,
    is_squared: bool,
    smooths_alpha: bool,
) -> tuple[float, float]:
    loss = smoothed = 0.0
    a, b, k, alpha = work[0], work[1], work[2], family.alphas[0, 0] if is_fixed else 0.0
    for pair in range(len(weights)):
        weight = family.scale * weights[pair]
        exact, rounded, slope, at = pair_hinge(
            a[pair], b[pair], k[pair], alpha, family, is_fixed, is_squared, smooths_alpha
        )
        loss += weight * exact
        smoothed += weight * rounded
        a[pair], k[pair], b[pair] = shares(weight * slope, at)
    return loss, smoothed


@compiled
def _hinges(work: Floats, weights: Floats, family: Family) -> tuple[float, float]:
    """Sum the hinges, and overwrite a, b and k with the gradient's coefficients of each."""
    use_widest_vectors()
    # With constant flags, each case gets a loop of its own, which is vectorised.
    if family.alphas.size:
        return _hinges_of_a_kind(work, weights, family, True, family.is_squared, False)
    return _hinges_of_a_kind(work, weights, family, False, family.is_squared, True)


@compiled
def positions(work: Floats, held: Floats) -> tuple[Floats, Floats]:
    """Return each pair's α, and q there."""
    alphas, lowest = np.empty(work.shape[1]), np.empty(work.shape[1])
    for pair in range(work.shape[1]):
        a, b, k = work[0, pair], work[1, pair], work[2, pair]
        if held.size:
            alphas[pair], lowest[pair] = held[0, 0], form_at(held[0, 0], a, b, k)
        else:
            alphas[pair], lowest[pair] = closest(a, b, k)
    return alphas, lowest


@compiled
def _scattered(
    partners: Integers, work: Floats, points: Floats, pulled: Floats, both_ways: bool
) -> tuple[Floats, Floats]:
    """Add W · points to `pulled`. Return the diagonal, and with `both_ways` also Wᵀ · points."""
    (n_rows, count), width = partners.shape, np.uint64(points.shape[1])
    diagonal = np.zeros(n_rows)
    pushed = np.zeros((n_rows if both_ways else 0, points.shape[1]), points.dtype)
    for i in range(n_rows):
        for place in range(count):
            j, pair = np.uint64(partners[i, place]), i * count + place
            diagonal[i] += work[0, pair]
            diagonal[j] += work[1, pair]
            cross = points.dtype.type(work[2, pair])
            if width <= _NARROW or cross != 0:
                for column in range(width):
                    pulled[i, column] += cross * points[j, column]
                if both_ways:
                    for column in range(width):
                        pushed[j, column] += cross * points[i, column]
    return diagonal, pushed
