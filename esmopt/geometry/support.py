"""The support of a solution: the segments and rows whose constraints are violated or tight."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from esmopt._typing import Floats, Integers
from esmopt.geometry.pairs import HingeWeights, Pairs, map_points

_COLUMNS = ["kind", "row", "other", "alpha", "excess", "weight", "multiplier"]


def find_support(
    pairs: Pairs,
    numbers: Integers,
    matrices: tuple[Floats, Floats],
    prices: HingeWeights,
    multipliers: Floats | None,
    tol: float,
) -> pd.DataFrame:
    """Return the table that :meth:`esmopt.Solution.support` describes.

    `numbers` are the rows' indices in the user's X. `matrices` are the matrix for the segments and
    the one for the rows, which differ only in the convex SDP.
    """
    positives, negatives = (np.arange(len(numbers))[rows] for rows in pairs.classes)

    def segments(first: Integers, second: Integers, price: float, sign: int) -> dict[str, Floats]:
        ends = np.append(first, second)
        chosen = Pairs(pairs.points[ends], pairs.weights[ends], len(first))
        chosen = replace(chosen, alphas=pairs.alphas if sign > 0 else None)
        alphas = chosen.closest(matrices[0])
        excess = sign * (chosen.forms(matrices[0], alphas)[0] - 1)
        # Within a class, each segment is counted once.
        excess[first[:, None] >= second] = -np.inf
        return {
            "row": numbers[first].repeat(len(second)),
            "other": np.tile(numbers[second], len(first)),
            "alpha": alphas.ravel(),
            "excess": excess.ravel(),
            "weight": price * np.outer(pairs.weights[first], pairs.weights[second]).ravel(),
        }

    across = segments(positives, negatives, prices.across, 1)
    depths = 1 - map_points(pairs.points, matrices[1])[1]
    inside: dict[str, Any] = {
        "row": numbers,
        "excess": depths,
        "weight": prices.inside * pairs.weights,
    }
    if multipliers is not None:
        across["multiplier"], inside["multiplier"] = np.split(multipliers, [-len(numbers)])
    kinds = [("pair", across), ("row", inside)]
    for side in (positives, negatives) if prices.within else ():
        kinds.append(("cohesion", segments(side, side, prices.within, -1)))
    tables = []
    for kind, columns in kinds:
        is_active = columns["excess"] >= -tol
        tables.append(pd.DataFrame({"kind": kind} | {k: v[is_active] for k, v in columns.items()}))
    table = pd.concat([part for part in tables if len(part)] or tables[:1], ignore_index=True)
    return table.reindex(columns=_COLUMNS).astype({"other": "Int64"})
