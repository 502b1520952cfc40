"""Kernel ridge regression on the class indicators, and its leave-one-out error."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from esmopt._typing import Floats, Integers

_NEAR_ENOUGH = 0.1
"""A score within this of its indicator, or beyond it, has no error: its row is already decided."""

_MOST_RIDGE = 1e12
"""The ridge of a row with next to no weight, which must stay within single precision."""


class Targets(NamedTuple):
    """Rows, their class indicators minus the class frequencies, weights of mean 1, and families."""

    X: Floats
    Y: Floats
    weights: Floats
    families: Integers

    def take(self, index: np.ndarray) -> "Targets":
        """Select rows."""
        return Targets(*(part[index] for part in self))


def solve_ridge(kernel: Floats, targets: Targets, ridge: float) -> Floats:
    """Return the coefficient of each row for each class, from the kernel's lower triangle."""
    factor, _ = _factorise(kernel, targets.weights, ridge)
    Y = targets.Y.astype(kernel.dtype)
    return scipy.linalg.cho_solve((factor, False), Y, check_finite=False)


def left_out_error(kernel: Floats, targets: Targets, ridge: float) -> tuple[float, Floats, float]:
    """Return the squared error of predicting each family from the others, and two gradients.

    The gradients are with respect to the kernel's entries, and to the ridge's logarithm. One
    inverse A⁻¹ of the system gives all three: a family's residuals are its coefficients, divided by
    its block of A⁻¹.
    """
    factor, ridges = _factorise(kernel, targets.weights, ridge)
    upper = scipy.linalg.get_lapack_funcs("potri", [factor])(factor, overwrite_c=True)[0]
    inverse, diagonal = upper + upper.T, upper.diagonal()
    np.fill_diagonal(inverse, diagonal)
    _, families, sizes = np.unique(targets.families, return_inverse=True, return_counts=True)
    kin = np.flatnonzero(sizes[families] > 1)
    is_same = families[kin, None] == families[kin]
    blocks = np.linalg.inv(inverse[np.ix_(kin, kin)] * is_same)

    def divided(values: Floats) -> Floats:
        quotients = (values / diagonal[:, None]).astype(kernel.dtype)
        quotients[kin] = blocks @ values[kin]
        return quotients

    coefficients = inverse @ targets.Y.astype(kernel.dtype)
    residuals = divided(coefficients)
    signs = np.sign(targets.Y)
    misses = signs * np.maximum(signs * residuals - _NEAR_ENOUGH, 0)
    error = targets.weights @ np.sum(misses**2, axis=1)
    pulls = divided(targets.weights[:, None] * misses)
    scaled = inverse * np.sum(pulls * residuals, axis=1)
    scaled[:, kin] = inverse[:, kin] @ (pulls[kin] @ residuals[kin].T * is_same)
    half = scaled @ inverse - inverse @ pulls @ coefficients.T
    return float(error), half + half.T, float(2 * half.diagonal() @ ridges)


def _factorise(kernel: Floats, weights: Floats, ridge: float) -> tuple[Floats, Floats]:
    """Return the system's upper Cholesky factor, and what was added to each row's diagonal."""
    while True:
        system, ridges = kernel.copy(), np.minimum(ridge / weights, _MOST_RIDGE)
        system.flat[:: len(system) + 1] += ridges
        # A heavy row has so little ridge that rounding can make the system indefinite. No
        # entry exceeds 1, so a diagonal past the number of rows always succeeds.
        try:
            return scipy.linalg.cholesky(system.T, overwrite_a=True, check_finite=False), ridges
        except np.linalg.LinAlgError:
            if (ridge := 10 * ridge) > 100 * len(kernel) * weights.max():
                raise
