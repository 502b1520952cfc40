"""The support of a solution: the segments and rows whose constraints are violated or tight."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Integers
from esmopt.geometry.pairs import HingeWeights, Pairs, map_points

_COLUMNS = ["kind", "row", "other", "alpha", "excess", "weight", "multiplier"]


Constraints = dict[str, dict[str, Any]]
"""For each kind of constraint, the columns that :meth:`esmopt.Solution.support` describes."""


def constraints(
    pairs: Pairs,
    numbers: Integers,
    matrices: tuple[Floats, Floats],
    prices: HingeWeights,
    sag: float = 0.0,
) -> Constraints:
    """Return every constraint, with its excess at some matrices.

    `numbers` are the rows' indices in the user's X. `matrices` are the matrix for the segments and
    the one for the rows, which differ only in the convex SDP. `sag` is that of
    :meth:`Pairs.image_loss`.
    """
    positives, negatives = (np.arange(len(numbers))[rows] for rows in pairs.classes)

    def segments(first: Integers, second: Integers, price: float, sign: int) -> dict[str, Floats]:
        ends = np.append(first, second)
        chosen = Pairs(pairs.points[ends], pairs.weights[ends], len(first))
        chosen = replace(chosen, alphas=pairs.alphas if sign > 0 else None)
        own_sag = sag if sign < 0 else 0.0
        alphas = chosen.closest(matrices[0], own_sag)
        forms = chosen.forms(matrices[0], alphas)[0] - 2 * own_sag * alphas * (1 - alphas)
        excess = sign * (forms - 1)
        # Within a class, each segment is counted once.
        excess[first[:, None] >= second] = -np.inf
        return {
            "row": numbers[first].repeat(len(second)),
            "other": np.tile(numbers[second], len(first)),
            "alpha": alphas.ravel(),
            "excess": excess.ravel(),
            "weight": price * np.outer(pairs.weights[first], pairs.weights[second]).ravel(),
        }

    depths = 1 - map_points(pairs.points, matrices[1])[1]
    found: Constraints = {
        "pair": segments(positives, negatives, prices.across, 1),
        "row": {"row": numbers, "excess": depths, "weight": prices.inside * pairs.weights},
    }
    if prices.within:
        both = [segments(side, side, prices.within, -1) for side in (positives, negatives)]
        found["cohesion"] = {key: np.append(both[0][key], both[1][key]) for key in both[0]}
    return found


def active(found: Constraints, tol: float) -> pd.DataFrame:
    """Return the table of the constraints whose excess is at least −`tol`."""
    tables = []
    for kind, columns in found.items():
        is_active = columns["excess"] >= -tol
        tables.append(pd.DataFrame({"kind": kind} | {k: v[is_active] for k, v in columns.items()}))
    table = pd.concat([part for part in tables if len(part)] or tables[:1], ignore_index=True)
    return table.reindex(columns=_COLUMNS).astype({"other": "Int64"})
