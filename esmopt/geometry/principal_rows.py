"""The rows along their leading principal axes, in the precision in which a descent is quickest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from esmopt._support.rows import in_batches
from esmopt._typing import Floats
from esmopt.geometry.threads import parallel_map

_ALL_UP_TO = 400
"""With at most this many columns, and more rows, all principal axes are found."""

_AXES_PER_ROOT = 5

_SHIFT = 1e-6
"""A few roundings in single precision."""

_THREADED = 500_000
"""A product with more entries of the rows than this is shared among threads, in two halves."""


@dataclass(frozen=True, eq=False)
class PrincipalRows:
    """Each row as (1, its centred coordinates along `axes`, what is left of it beside them).

    The last part is absent if the axes span everything. These `values` have the same inner products
    as the centred rows. `variances` are those of their columns, and `shift` is the rows' mean.
    """

    values: Floats
    variances: Floats
    axes: Floats
    shift: Floats

    @classmethod
    def of(
        cls, rows: Floats, shares: Floats, dtype: type, axes: Floats | None = None
    ) -> "PrincipalRows":
        """Use given axes, or find them: all if the columns are few, and else the leading ones."""
        (n, d), mean = rows.shape, shares @ rows
        if d <= _ALL_UP_TO and d < n:
            offsets = rows - mean
            axes = np.linalg.eigh(offsets.T * shares @ offsets)[1] if axes is None else axes
            values = np.column_stack([np.ones(n), offsets @ axes])
            return cls(values.astype(dtype), shares @ values**2, axes, np.append(0.0, mean @ axes))
        k = max(min(_leading_count(n), d // 2), 1)
        values = np.ones((n, 1 + k + d), dtype)
        rest = values[:, 1 + k :]
        weights: Floats = shares.astype(dtype)[:, None]
        np.subtract(rows, mean, out=rest, casting="same_kind")
        if axes is None:
            axes = _leading_axes(lambda block: rest.T @ (weights * (rest @ block)), d, k, dtype)
        rounded: Floats = axes.astype(dtype)
        values[:, 1 : 1 + k] = head = rest @ rounded
        for batch in in_batches(np.arange(n), d):
            rest[batch[0] : batch[-1] + 1] -= head[batch] @ rounded.T
        variances = np.einsum("i,ij,ij->j", weights[:, 0], values, values).astype(float)
        return cls(values, variances, axes, np.r_[0.0, mean @ axes, mean - axes @ (mean @ axes)])

    @property
    def n_axes(self) -> int:
        """The number of principal axes."""
        return self.axes.shape[1]

    def uncentred(self, factor: Floats) -> Floats:
        """Return a factor with the first row that it has for the rows as they were given."""
        if self._is_centred:
            return factor
        return np.vstack([factor[0] - self.shift.astype(factor.dtype) @ factor, factor[1:]])

    def centred_slope(self, slope: Floats) -> Floats:
        """Turn a gradient in :meth:`uncentred` into one in the factor."""
        return (
            slope
            if self._is_centred
            else slope - np.outer(self.shift, slope[0]).astype(slope.dtype)
        )

    def gram(self, factor: Floats) -> Floats:
        """Return LᵀL, whose eigenvalues are those of S̃."""
        own = self.uncentred(factor.astype(float, copy=False))
        return own.T @ own

    @cached_property
    def _is_centred(self) -> bool:
        """Whether the mean is too near 0 to matter in single precision."""
        return bool(self.shift @ self.shift < 1e-16 * self.variances[1:].sum())

    def times(self, factor: Floats) -> Floats:
        """Return the rows' images under a factor in these coordinates."""
        if self.values.size < _THREADED:
            return self.values @ factor
        return np.vstack(parallel_map(np.matmul, np.array_split(self.values, 2), factor))

    def transposed_times(self, images: Floats) -> Floats:
        """Return valuesᵀ · images."""
        if self.values.size < _THREADED:
            return self.values.T @ images
        return np.vstack(parallel_map(np.matmul, np.array_split(self.values.T, 2), images))

    def in_columns(self, factor: Floats) -> Floats:
        """Return a factor in the coordinates (1, x) of the rows as they were given."""
        head, rest = np.split(factor[1:].astype(float), [self.n_axes])
        block = self.axes @ (head - self.axes.T @ rest) + rest if len(rest) else self.axes @ head
        return np.vstack([factor[0] - self.shift @ factor, block])

    def from_columns(self, factor: Floats) -> Floats:
        """Invert :meth:`in_columns`."""
        head = self.axes.T @ factor[1:]
        rest = (factor[1:] - self.axes @ head)[: len(self.shift) - 1 - self.n_axes]
        moved = np.vstack([factor[0], head, rest])
        moved[0] += self.shift @ moved
        return moved


def _leading_count(n_rows: int) -> int:
    """Return how many principal axes are worth finding: their cost and their use then balance."""
    return int(_AXES_PER_ROOT * np.sqrt(n_rows))


def _leading_axes(times: Callable[[Floats], Floats], order: int, count: int, dtype: type) -> Floats:
    """Estimate the leading eigenvectors of a semidefinite matrix, from two products.

    This is the Nyström method after a randomised range finder: Algorithms 4.1 and 5.5 in Halko,
    Martinsson and Tropp, "Finding Structure with Randomness".
    """
    mixed = np.random.default_rng(0).standard_normal((order, count), dtype=np.float32)
    basis = scipy.linalg.qr(times(mixed.astype(dtype)), mode="economic", check_finite=False)[0]
    products, basis = times(basis).astype(float), basis.astype(float)
    # A small shift keeps the small matrix definite, whatever the rank.
    shift = _SHIFT * np.linalg.norm(products) + 1e-100
    products += shift * basis
    root = np.linalg.cholesky(basis.T @ products + shift * np.eye(count))
    factor = products @ scipy.linalg.lapack.dtrtri(root, lower=1)[0].T
    squares, turn = np.linalg.eigh(factor.T @ factor)
    return factor @ (turn / np.sqrt(squares))
