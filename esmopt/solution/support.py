"""The support of a solution: the segments and rows whose constraints are violated or tight."""

from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Integers
from esmopt.geometry.list_loop import positions
from esmopt.geometry.pairs import HingeWeights, Pairs, map_points

_COLUMNS = ["kind", "row", "other", "alpha", "excess", "weight", "multiplier"]


Constraints = dict[str, dict[str, Any]]
"""For each kind of constraint, the columns that :meth:`esmopt.Solution.support` describes."""


def constraints(
    pairs: Pairs,
    numbers: Integers,
    matrices: tuple[Floats, Floats],
    prices: HingeWeights,
    alpha_smoothing: float = 0.0,
) -> Constraints:
    """Return every constraint, with its excess at some matrices.

    `numbers` are the rows' indices in the user's X. `matrices` are the matrix for the segments and
    the one for the rows, which differ only in the convex SDP. `alpha_smoothing` is that of
    :meth:`Pairs.image_loss`.
    """
    mapped, forms = map_points(pairs.points, matrices[0])
    products, free = mapped @ pairs.points.T, np.empty((0, 0))

    def segments(i: Integers, j: Integers, weights: Floats, is_across: bool) -> dict[str, Any]:
        ends = np.array(
            [forms[i], forms[j], products[i, j] - (0.0 if is_across else alpha_smoothing)]
        )
        alphas, q = positions(
            ends, pairs.alphas if is_across and pairs.alphas is not None else free
        )
        excess = q - 1 if is_across else 1 - q
        return {
            "row": numbers[i],
            "other": numbers[j],
            "alpha": alphas,
            "excess": excess,
            "weight": weights,
        }

    i, j = np.nonzero(pairs.is_across)
    j += pairs.sides[1].start
    depths = 1 - map_points(pairs.points, matrices[1])[1]
    found: Constraints = {
        "pair": segments(i, j, prices.across * (pairs.weights[i] * pairs.weights[j]), True),
        "row": {"row": numbers, "excess": depths, "weight": prices.inside * pairs.weights},
    }
    if prices.within:
        found["cohesion"] = segments(
            *pairs.within_classes(), pairs.within_weights(prices.within), False
        )
    return found


def active(found: Constraints, tol: float) -> pd.DataFrame:
    """Return the table of the constraints whose excess is at least −`tol`."""
    tables = []
    for kind, columns in found.items():
        is_active = columns["excess"] >= -tol
        tables.append(pd.DataFrame({"kind": kind} | {k: v[is_active] for k, v in columns.items()}))
    table = pd.concat([part for part in tables if len(part)] or tables[:1], ignore_index=True)
    return table.reindex(columns=_COLUMNS).astype({"other": "Int64"})
