"""A kernel's Gram matrix: checking it, factorising it, and bounding what the factors miss."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg

from esmopt._support.deadline import check_clock, check_clock_for
from esmopt._support.rows import in_batches
from esmopt._support.sparse_rows import are_equal, differ_from_next
from esmopt._support.symmetric import EPSILON, is_definite
from esmopt._typing import Floats
from esmopt.errors import InputError

if TYPE_CHECKING:
    from esmopt.parts.kernels import Kernel

_ROUNDING = 1e-6
"""The relative error by which a Gram matrix may fail to be symmetric or semidefinite. This admits
one that was computed in single precision."""

_NEARLY = 0.05
"""A matrix looks rounded if its negative eigenvalues sum to less than this share of the positive
ones. Those of a matrix of distances sum to as much as the positive ones."""


_SATURATED = 1e-3
"""A Gram matrix whose values differ by less than this fraction is as good as constant."""


class Fidelity(NamedTuple):
    """How closely the features Φ of the training rows reproduce their Gram matrix K.

    Attributes
    ----------
    error : float
        An upper bound on the spectral norm of K − ΦΦᵀ.
    n_dropped : int
        The number of K's eigenvalues that could not be told from rounding errors.
    spacing : float
        The median squared distance between two different rows in the feature space.
    """

    error: float = 0.0
    n_dropped: int = 0
    spacing: float = np.inf


def checked_gram(kernel: "Kernel", rows: Floats) -> Floats:
    """Return k(rows, rows). Raise if it is not symmetric or not positive semidefinite."""
    gram = kernel.values(rows, copy.copy(rows))
    if (skew := np.abs(gram - gram.T).max()) > _ROUNDING * np.abs(gram).max():
        fault = f"is not symmetric: k(x, z) and k(z, x) differ by up to {skew:.3g}"
        raise kernel.refused(fault, "Use (k(x, z) + k(z, x)) / 2")
    gram = (gram + gram.T) / 2
    if is_definite(gram + (_ROUNDING * np.linalg.norm(gram) + 1e-300) * np.eye(len(gram))):
        return gram
    values = scipy.linalg.eigvalsh(gram)
    low, high = values[[0, -1]]
    fault = f"is not positive semidefinite: its eigenvalues run from {low:.3g} to {high:.3g}"
    if -values[values < 0].sum() > _NEARLY * values[values > 0].sum():
        raise kernel.refused(fault, "Use an inner product of features, and not a distance")
    raise kernel.refused(
        f"{fault}, as happens when a kernel's values are rounded to a few decimals",
        f"Pass the values in full precision, or add {-2 * low:.1g} to the Gram matrix's diagonal",
    )


@contextmanager
def blaming_standardisation(kernel: "Kernel", given: Floats, rescaled: Floats) -> Iterator[None]:
    """If the block fails with a kernel that accepts the rows as they were `given`, say so."""
    try:
        yield
    except ValueError as error:
        is_changed = not (kernel._takes_sparse or are_equal(given, rescaled))
        if not is_changed or np.min(np.asarray(given)) < 0 or not _accepts(kernel, given):
            raise
        raise InputError(
            f"The kernel {kernel!r} accepts your rows, but not after their columns were "
            "standardised, which makes some values negative. Give the kernel to a formulation with "
            f"standardize=False. The failure was: {error}"
        ) from error


def _accepts(kernel: "Kernel", rows: Floats) -> bool:
    """Tell whether a kernel is valid on some rows. One that saturates on them only seems to be."""
    try:
        gram = checked_gram(kernel, rows)
    except ValueError:
        return False
    return bool(np.ptp(gram) > _SATURATED * np.abs(gram).max())


def spectrum(matrix: Floats, source: Floats) -> tuple[Floats, Floats, float]:
    """Return the eigenpairs, largest first, above the noise in `source`, and its size."""
    check_clock()
    check_clock_for(np.linalg.eigh, len(matrix))
    values, vectors = np.linalg.eigh(matrix)
    noise = max(len(matrix) * EPSILON * float(np.linalg.norm(source)), -2 * values[0])
    kept = np.flatnonzero(values > noise)[::-1]
    return values[kept], vectors[:, kept], noise


def factor_error(centred: Floats, features: Floats) -> float:
    """Bound the spectral norm of `centred` − ΦΦᵀ, for the features Φ."""
    residual = centred - features @ features.T
    # The product is off by at most k·ε·|Φ||Φ|ᵀ, whose norm is at most k·ε·‖Φ‖².
    rounding = (features.shape[1] + 2) * EPSILON * float(np.vdot(features, features))
    if (size := float(np.linalg.norm(residual))) > rounding:
        # With many eigenvalues dropped, ‖RᵀR‖^½ is a much tighter bound than Frobenius's norm.
        residual /= size
        size *= (float(np.linalg.norm(residual.T @ residual)) + len(residual) * EPSILON) ** 0.5
    return size + rounding


def gram_error(gram: Floats, shares: Floats, roundings: float) -> float:
    """Bound the error of a Gram matrix that was centred at the mean under `shares`.

    Each value k(x, z) is off by at most `roundings` · ε · √(k(x, x) k(z, z)). Centring multiplies
    the matrix on both sides by a projection of squared norm n‖shares‖², and rounds sums of n terms.
    """
    n = len(gram)
    means = np.concatenate([np.abs(rows) @ shares for rows in in_batches(gram, 4 * n)])
    of_values = (roundings + 5) * np.abs(gram.diagonal()).sum() * max(n * shares @ shares, 1)
    of_means = 2 * (n + 8) * (np.sqrt(n) * np.linalg.norm(means) + n * shares @ means)
    return EPSILON * float(of_values + of_means)


def spacing(gram: Floats, rows: Floats) -> float:
    """Return the median squared distance in the feature space from each row to the next."""
    squares = gram.diagonal()[:-1] + gram.diagonal()[1:] - 2 * gram.diagonal(1)
    differ = differ_from_next(rows)
    return float(np.median(squares[differ])) if differ.any() else np.inf
