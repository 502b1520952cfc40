"""The rows along their leading principal axes, in the precision in which a descent is quickest."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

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

_ONE_BLOCK, _N_BLOCKS = 300_000, 8
"""A product with more entries of the rows than the first number is split into so many blocks.
Threads share those, and a block of a triangle leaves out its zeros."""


@dataclass(frozen=True, eq=False)
class PrincipalRows:
    """Each row as (1, its centred coordinates along `axes`, what is left of it beside them).

    These coordinates have the same inner products as the centred rows. The last part is absent if
    the axes span everything. Otherwise `values` holds the row itself in its place, which keeps a
    triangle's zeros, and what is left is that less (1, the coordinates) · `overlap`.

    `variances` are those of the coordinates, and `shift` is the rows' mean in them.
    """

    values: Floats
    overlap: Floats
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
            values, shift = np.column_stack([np.ones(n), offsets @ axes]), np.append(0, mean @ axes)
            nothing: Floats = np.empty((d + 1, 0), dtype)
            return cls(values.astype(dtype), nothing, shares @ values**2, axes, shift)
        k = max(min(_leading_count(n), d // 2), 1)
        values = np.ones((n, 1 + k + d), dtype)
        leading, rest = values[:, : 1 + k], values[:, 1 + k :]
        weights: Floats = shares.astype(dtype)
        # A far mean is taken off first, since it would cancel digits.
        origin = mean * (2 * mean @ mean > shares @ np.einsum("ij,ij->i", rows, rows))
        np.subtract(rows, origin, out=rest, casting="same_kind")
        offset = (mean - origin).astype(dtype)
        if axes is None:
            axes = _leading_axes(rest, offset, weights, k)
        overlap: Floats = np.vstack([offset, axes.T]).astype(dtype)
        leading[:, 1:] = rest @ overlap[1:].T - overlap[1:] @ offset
        batches = (slice(batch[0], batch[-1] + 1) for batch in in_batches(np.arange(n), d))
        left = sum(weights[b] @ np.square(rest[b] - leading[b] @ overlap) for b in batches)
        variances = np.append(weights @ np.square(leading), left).astype(float)
        shift = np.r_[0.0, mean @ axes, mean - axes @ (mean @ axes)]
        return cls(values, overlap, variances, axes, shift)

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
        leading, rest = factor[: len(self.overlap)], factor[len(self.overlap) :]
        factor = np.vstack([leading - self.overlap @ rest, rest]) if len(rest) else factor
        if self.values.size <= _ONE_BLOCK:
            return self.values @ factor

        def product(block: tuple[slice, slice]) -> Floats:
            return self.values[block] @ factor[block[1]]

        return np.vstack(parallel_map(product, self._blocks))

    def transposed_times(self, images: Floats) -> Floats:
        """Return the transpose of :meth:`times`, applied to some images."""
        if self.values.size <= _ONE_BLOCK:
            total = images.T @ self.values
        else:
            total = np.zeros((images.shape[1], self.values.shape[1]), self.values.dtype)
            for part in parallel_map(lambda b: images[b[0]].T @ self.values[b], self._blocks):
                total[:, : part.shape[1]] += part
        total[:, len(self.overlap) :] -= total[:, : len(self.overlap)] @ self.overlap
        return np.ascontiguousarray(total.T)

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice]]:
        """Runs of rows, each with the columns up to the last that it uses."""
        ends = np.linspace(0, len(self.values), min(_N_BLOCKS, len(self.values)) + 1).astype(int)
        runs = [slice(*span) for span in pairwise(ends)]
        return [(run, slice(np.flatnonzero(self.values[run].any(axis=0))[-1] + 1)) for run in runs]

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


def _leading_axes(rows: Floats, mean: Floats, weights: Floats, count: int) -> Floats:
    """Estimate the leading eigenvectors of the rows' covariance, from two products with it.

    This is the Nyström method after a randomised range finder: Algorithms 4.1 and 5.5 in Halko,
    Martinsson and Tropp, "Finding Structure with Randomness".
    """

    def times(block: Floats) -> Floats:
        return rows.T @ (weights[:, None] * (rows @ block - mean @ block))

    mixed = np.random.default_rng(0).standard_normal((len(mean), count), dtype=np.float32)
    basis = scipy.linalg.qr(times(mixed.astype(rows.dtype)), mode="economic", check_finite=False)[0]
    products, basis = times(basis).astype(float), basis.astype(float)
    # A small shift keeps the small matrix definite, whatever the rank.
    shift = _SHIFT * np.linalg.norm(products) + 1e-100
    products += shift * basis
    root = np.linalg.cholesky(basis.T @ products + shift * np.eye(count))
    factor = products @ scipy.linalg.lapack.dtrtri(root, lower=1)[0].T
    squares, turn = np.linalg.eigh(factor.T @ factor)
    return factor @ (turn / np.sqrt(squares))
