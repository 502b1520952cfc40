"""The pair loop's sum over pairs for a loss that is written in Python, one tile at a time."""

from collections.abc import Callable

import numpy as np

from esmopt._support.compiling import compiled
from esmopt._typing import Floats, Integers
from esmopt.geometry.pair_loop import Family, closest, form_at, shares

Penalty = Callable[[Floats, float], tuple[Floats, Floats, Floats]]
"""Takes excesses and a width. Returns the losses, the smoothed losses, and the smoothed slopes."""


def penalty_tiles(
    penalty: Penalty,
    tiles: Integers,
    points: Floats,
    mapped: Floats,
    forms: Floats,
    weights: Floats,
    family: Family,
    pulled: Floats,
    both_ways: bool,
) -> tuple[float, float, Floats, Floats]:
    """Do what :func:`esmopt.geometry.pair_loop.hinge_tiles` does, with `penalty` for the hinge."""
    loss, smoothed, diagonal = 0.0, 0.0, np.zeros(len(points))
    pushed = np.zeros((len(points) if both_ways else 0, points.shape[1]))
    for top, bottom, left, right in tiles:
        rows, columns = slice(top, bottom), slice(left, right)
        crosses, held = mapped[rows] @ points[columns].T, family.alphas
        if held.size > 1:
            offset = len(points) - held.shape[1]
            held = held[rows, left - offset : right - offset]
        alphas = np.array(np.broadcast_to(held if held.size else 0.0, crosses.shape), order="C")
        lowest = _block_forms(forms[rows], forms[columns], crosses, alphas, not held.size)
        counts = np.outer(family.scale * weights[rows], weights[columns])
        if left < bottom:
            counts = np.triu(counts, top - left + 1)
        exact, rounded, slopes = penalty(family.sign * (lowest.ravel() - 1), family.width)
        loss += float(counts.ravel() @ exact)
        smoothed += float(counts.ravel() @ rounded)
        counts *= np.reshape(slopes, counts.shape)
        _split_block(counts, alphas, diagonal[rows], diagonal[columns])
        pulled[rows] += counts @ points[columns]
        if both_ways:
            pushed[columns] += counts.T @ points[rows]
    return loss, smoothed, diagonal, pushed


def penalty_points(
    penalty: Penalty, forms: Floats, weights: Floats, family: Family, diagonal: Floats
) -> tuple[float, float]:
    """Do what :func:`esmopt.geometry.pair_loop.hinge_points` does, with `penalty` for the hinge."""
    exact, rounded, slopes = penalty(1 - forms, family.width)
    diagonal -= weights * slopes
    return float(weights @ exact), float(weights @ rounded)


@compiled
def _block_forms(
    starts: Floats, ends: Floats, crosses: Floats, alphas: Floats, minimise: bool
) -> Floats:
    """Return q(α) of each segment. With `minimise`, first write the best α to `alphas`."""
    forms = np.empty(crosses.shape)
    for i in range(len(starts)):
        for j in range(len(ends)):
            if minimise:
                alphas[i, j], forms[i, j] = closest(starts[i], ends[j], crosses[i, j])
            else:
                forms[i, j] = form_at(alphas[i, j], starts[i], ends[j], crosses[i, j])
    return forms


@compiled
def _split_block(block: Floats, alphas: Floats, of_rows: Floats, of_columns: Floats) -> None:
    """Overwrite each pair's weight with its cross coefficient, and add up the other two."""
    for i in range(len(of_rows)):
        own = 0.0
        for j in range(len(of_columns)):
            mine, block[i, j], other = shares(block[i, j], alphas[i, j])
            own += mine
            of_columns[j] += other
        of_rows[i] += own
