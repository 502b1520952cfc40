"""The objectives in exact arithmetic, by the checker, which shares no code with the solvers.

Each float stands for its exact binary value. The result is an upper bound, right to 20 digits.
"""

import decimal
from decimal import Decimal
from fractions import Fraction

import numpy as np

from esmopt import checker

decimals = np.vectorize(lambda x: Decimal.from_float(float(x)), otypes=[object])


def value(kind, formulation, solved, X, y, weights, **matrices):
    loss, numbers = formulation.loss, {"X": X, "y": y, "sample_weight": weights}
    numbers["copy_weight"] = np.ones(len(set(y)))
    numbers |= solved._asdict() | {"margin": loss.margin}
    names = {"size": formulation.size.name, "norm": formulation.norm.name, "loss": loss.name}
    stated = {key: decimals(values).tolist() for key, values in numbers.items()}
    with decimal.localcontext(checker.EXACT):
        problem = checker.Problem(stated | names | {"formulation": kind, "standardize": False})
        # A matrix that is semidefinite but singular becomes definite, and no other does.
        nudge = Decimal("1e-70") * np.diag(matrices["matrix"].diagonal() + Decimal("1e-70"))
        nudged = {key: (m + n * nudge).tolist() for n, (key, m) in enumerate(matrices.items(), 1)}
        return Fraction(checker.objective_at_most(problem, nudged))


def objective(formulation, solved, matrix, X, y, weights, alpha=None):
    """The compact objective at the weights that a solution has `solved`, or that at α = 1/2."""
    kind = {None: "compact", Fraction(1, 2): "midpoint"}[alpha]
    return value(kind, formulation, solved, X, y, weights, matrix=decimals(matrix))


def convex_objective(formulation, solved, inner, outer, X, y, weights):
    """The convex SDP's objective at G⁻¹ = `inner` and S̃ = `inner` + `outer`."""
    with decimal.localcontext(checker.EXACT):
        matrices = {"matrix": decimals(inner), "outer_matrix": decimals(inner) + decimals(outer)}
    return value("convex", formulation, solved, X, y, weights, **matrices)
