"""Rescaled variables X, with S̃ = root · X · rootᵀ, in which a given matrix is near the identity.

The weights alone can move the optimum over 24 orders of magnitude. A solver's tolerances and step
lengths are meaningful only in variables that undo that.
"""

from typing import Any

import numpy as np

from esmopt._typing import Floats
from esmopt.formulations.problem import Problem


def root_near(
    problem: Problem, matrix: Floats, floor: float, corner: float | None = None
) -> Floats:
    """Return a root for which X is near the identity when S̃ is near `matrix`.

    Its first column is (√corner, 0, …, 0), so F depends on X[1:, 1:] alone. By default, `corner` is
    a typical change of q over the rows. Unless the size term is a barrier, each eigenvalue of F is
    first raised by `floor` times the trace.
    """
    whitened = problem.whiten(matrix)
    f, vectors = np.linalg.eigh(whitened[1:, 1:])
    if problem.size.is_barrier:
        f = np.maximum(f, 1e-13 * f[-1] + 1e-100)
    else:
        f = np.maximum(f, 0) + floor * (whitened.trace() or 1.0)
    root = np.zeros_like(whitened)
    root[1:, 1:], root[0, 1:] = vectors * np.sqrt(f), whitened[0, 1:] @ vectors / np.sqrt(f)
    least = max(whitened[0, 0] - root[0] @ root[0], 0.0)
    if corner is None:
        root[0, 0] = np.sqrt(f[0] + problem.size.whole_matrix * least)
    else:
        root[0, 0] = np.sqrt(f[0] + least + corner)
    return problem.whitening @ root


def form_spread(problem: Problem, matrix: Floats) -> float:
    """Return roughly how much q varies over the rows, clipped to the range from 1e-9 to 1."""
    return float(np.clip(problem.whiten(matrix)[1:, 1:].trace(), 1e-9, 1.0))


def centring(problem: Problem, matrix: Floats) -> Floats:
    """Return the P that takes a row (1, x) to (0, x − γ), where γ is the centre of `matrix`.

    Along an infinite axis, γ is taken nearest to the rows' mean.
    """
    whitened = problem.whiten(matrix)
    offset = -np.linalg.pinv(whitened[1:, 1:], 1e-15, hermitian=True) @ whitened[0, 1:]
    change = np.diag(np.append(0.0, np.ones(len(offset))))
    change[0, 1:] = -np.linalg.solve(problem.whitening.T, np.append(1.0, offset))[1:]
    return change


def scaled_regulariser(problem: Problem, variable: Any, root: Floats) -> Any:
    """Return the regulariser as a well-scaled CVXPY expression of X."""
    import cvxpy as cp

    matrix = root @ variable @ root.T
    if "regulariser_expression" in problem.overrides:
        return problem.regulariser_expression(cp.psd_wrap(matrix))
    size = problem.size.scaled_expression(variable[1:, 1:], root[1:, 1:])
    if size is None:
        size = problem.size.expression(cp.psd_wrap(matrix[problem.size_block]))
    scale = float(np.sum(root**2))
    square = scale**2 * problem.norm.squared_expression(cp.psd_wrap(matrix / scale))
    return size + problem.weights.c3 * square / 2 + problem.constant
