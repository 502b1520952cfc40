"""A cheap estimate of an iterate's lower bound, which tells the method when to stop.

Multipliers turn the hinges into a linear function below them, and the size term lies above its
tangent at any matrix S₀. With G the gradient of that Lagrangian at S₀, the objective is at least

    Lagrangian(S₀) + ⟨G, S̃ − S₀⟩ + c3 ‖S̃ − S₀‖² / 2.

Split G = G₊ − G₋ into semidefinite parts. Over S̃ ⪰ 0, that is at least

    Lagrangian(S₀) − ⟨G₊, S₀⟩ − ‖G₋‖² / (2 c3).

This ignores rounding errors. :mod:`esmopt.bounds` proves a bound from the multipliers afterwards.
"""

import math

import numpy as np

from esmopt._support.compiling import compiled_carefully
from esmopt._typing import Floats
from esmopt.solvers.interior import small


@compiled_carefully
def cone_charge(gradient: Floats, gram: Floats, c3: float) -> float:
    """Return an upper bound on ⟨G₊, S₀⟩ + ‖G₋‖² / (2 c3), or NaN.

    With S₀ = RRᵀ, `gradient` is the vector of RᵀGR and `gram` is RᵀR.
    """
    order, shift = len(gram), 2 * math.sqrt(small.dot(gradient, gradient)) + 1e-150
    rows, squares, factor = np.empty((order, order)), np.empty(order), gram.copy()
    # Shifted to be positive definite, the matrix has its eigenvalues as singular values.
    small.unpack(gradient, rows)
    for i in range(order):
        rows[i, i] += shift
    small.orthogonalise(rows, squares)
    invertible, positive, negative = small.cholesky(factor), 0.0, 0.0
    for i in range(order):
        eigenvalue = math.sqrt(squares[i]) - shift
        if not eigenvalue < 0:
            positive += eigenvalue
        elif not invertible:
            return math.inf
        else:
            # The trace of G₋ bounds its norm.
            solved = rows[i].copy()
            small.solve_factored(factor, solved)
            negative -= eigenvalue * small.dot(solved, rows[i]) / squares[i]
    return positive + negative**2 / (2 * c3)
