"""The rows along their leading principal axes, in the precision in which a descent is quickest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.linalg

from esmopt._support.rows import in_batches
from esmopt._support.threads import parallel_map
from esmopt._typing import Floats, Integers

_ALL_UP_TO = 400
"""With at most this many columns, and more rows, all principal axes are found."""

_ROWS_PER_AXIS = 10
"""One principal axis is found for this many rows. With fewer, stiff weights take far more steps."""

_LEAST_AXES = 24
"""So many cost next to nothing."""

_AXES_PER_ROOT = 5
"""At most this multiple of the root of the rows are found. More cost more than they save."""

_CENTRED = 1e-5
"""A mean within this fraction of the radius from 0, as a centred kernel's is, is taken to be 0.
That moves a descent's objective far less than its gap, and the result's objective is exact."""

_SHIFT = 1e-6
"""A few roundings in single precision."""

_ONE_BLOCK = 300_000
"""A matrix with more entries than this is split into blocks."""

_N_BLOCKS = 8
"""The number of those blocks."""

_UNPACKED = 1_000_000
"""Up to this many multiplications, OpenBLAS copies no matrix, which is up to twice as fast."""

Task = Callable[[], object]


class Staircase:
    """A matrix, cut into blocks that leave out the zeros at the ends of its rows.

    Each product can take further tasks, which the threads do `beside` its blocks.
    """

    def __init__(self, values: Floats) -> None:
        self.values, (n, d) = values, values.shape
        self._strips = self._pillars = [(slice(None), slice(None))]
        if values.size > _ONE_BLOCK:
            runs = _runs(n)
            ends = [np.flatnonzero(np.append(1, values[run].any(axis=0)))[-1] for run in runs]
            # The largest blocks come first, so that the threads end together.
            self._strips = [(run, slice(end)) for run, end in zip(runs, ends, strict=True)][::-1]
            tops = [(run.start, end) for run, end in zip(runs, ends, strict=True)]
            self._pillars = [
                (slice(next((top for top, end in tops if end > run.start), n), None), run)
                for run in _runs(d)
            ]

    def times(self, block: Floats, *beside: Task) -> Floats:
        """Return the matrix times a block."""
        out = np.empty((len(self.values), block.shape[1]), self.values.dtype)
        own = (
            partial(_in_slices, self.values[rows, columns], block[columns], out[rows])
            for rows, columns in self._strips
        )
        self._run([*beside, *own])
        return out

    def transposed_times(self, block: Floats, *beside: Task) -> Floats:
        """Return the matrix's transpose times a block."""
        out = np.empty((self.values.shape[1], block.shape[1]), self.values.dtype)
        own = (
            partial(_in_slices, self.values[rows, columns].T, block[rows], out[columns])
            for rows, columns in self._pillars
        )
        self._run([*beside, *own])
        return out

    def _run(self, tasks: list[Task]) -> None:
        if len(self._strips) > 1:
            parallel_map(lambda task: task(), tasks)
        else:
            for task in tasks:
                task()


def _in_slices(matrix: Floats, block: Floats, out: Floats) -> Floats:
    """Write a product to `out`, a few rows at a time if the block is thin."""
    height = _UNPACKED // max(block.size, 1) // 16 * 16
    if not 0 < height < len(matrix):
        return np.matmul(matrix, block, out)
    for top in range(0, len(matrix), height):
        np.matmul(matrix[top : top + height], block, out[top : top + height])
    return out


def _runs(size: int) -> list[slice]:
    ends = np.linspace(0, size, min(_N_BLOCKS, size) + 1).astype(int)
    return [slice(*span) for span in pairwise(ends)]


@dataclass(frozen=True, eq=False)
class PrincipalRows:
    """Each row as (1, its centred coordinates along `axes`, what is left of it beside them).

    These coordinates have the same inner products as the centred rows. The last part is absent if
    the axes span everything. `leading` holds all parts of a small table, and the first two of a
    large one. `whole` then holds the rows themselves, which keeps a triangle's zeros, and what is
    left is that less `leading` · `overlap`.

    `variances` are those of the coordinates, and `shift` is the rows' mean in them.
    """

    leading: Staircase
    whole: Staircase | None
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
            leading = Staircase(values.astype(dtype))
            return cls(leading, None, nothing, shares @ values**2, axes, shift)
        weights: Floats = shares.astype(dtype)
        # A far mean is taken off first, since it would cancel digits.
        origin = mean * (2 * mean @ mean > shares @ np.einsum("ij,ij->i", rows, rows))
        whole = Staircase(
            np.subtract(rows, origin, out=np.empty((n, d), dtype), casting="same_kind")
        )
        offset = (mean - origin).astype(dtype)
        if axes is None:
            axes = _leading_axes(whole, offset, weights, max(min(_leading_count(n), d // 2), 1))
        overlap: Floats = np.vstack([offset, axes.T]).astype(dtype)
        values = np.insert(whole.times(overlap[1:].T) - overlap[1:] @ offset, 0, 1.0, axis=1)

        shift = np.r_[0.0, mean @ axes, mean - axes @ (mean @ axes)]
        if n * d <= _ONE_BLOCK:
            values = np.hstack([values, whole.values - values @ overlap])
            variances = (weights @ np.square(values)).astype(float)
            return cls(Staircase(values), None, overlap, variances, axes, shift)

        def variances_left(batch: Integers) -> Floats:
            run = slice(batch[0], batch[-1] + 1)
            return weights[run] @ np.square(whole.values[run] - values[run] @ overlap)

        left = sum(parallel_map(variances_left, in_batches(np.arange(n), 4 * d)))
        variances = np.append(weights @ np.square(values), left).astype(float)
        return cls(Staircase(values), whole, overlap, variances, axes, shift)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the products."""
        return self.overlap.dtype

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.leading.values)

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
        return bool(self.shift @ self.shift < _CENTRED**2 * self.variances[1:].sum())

    def times(self, factor: Floats) -> Floats:
        """Return the rows' images under a factor in these coordinates."""
        if self.whole is None:
            return self.leading.times(factor)
        head, rest = factor[: len(self.overlap)], factor[len(self.overlap) :]
        images = np.empty((self.n_rows, factor.shape[1]), np.result_type(self.dtype, factor))

        def of_leading() -> None:
            shared = _in_slices(self.overlap, rest, np.empty_like(head))
            _in_slices(self.leading.values, head - shared, images)

        return np.add(self.whole.times(rest, of_leading), images, images)

    def transposed_times(self, images: Floats) -> Floats:
        """Return the transpose of :meth:`times`, applied to some images."""
        if self.whole is None:
            return self.leading.transposed_times(images)
        total = np.empty((len(self.variances), images.shape[1]), self.dtype)
        head, rest = total[: len(self.overlap)], total[len(self.overlap) :]

        def of_leading() -> None:
            _in_slices(self.overlap.T, _in_slices(self.leading.values.T, images, head), rest)

        np.subtract(self.whole.transposed_times(images, of_leading), rest, rest)
        return total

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
    """Return how many principal axes are worth finding."""
    return min(max(n_rows // _ROWS_PER_AXIS, _LEAST_AXES), int(_AXES_PER_ROOT * np.sqrt(n_rows)))


def _leading_axes(rows: Staircase, mean: Floats, weights: Floats, count: int) -> Floats:
    """Estimate the leading eigenvectors of the rows' covariance, from two products with it.

    This is the Nyström method after a randomised range finder: Algorithms 4.1 and 5.5 in Halko,
    Martinsson and Tropp, "Finding Structure with Randomness".
    """

    def times(block: Floats) -> Floats:
        return rows.transposed_times(weights[:, None] * (rows.times(block) - mean @ block))

    mixed = np.random.default_rng(0).standard_normal((len(mean), count), dtype=np.float32)
    basis = scipy.linalg.qr(times(mixed.astype(mean.dtype)), mode="economic", check_finite=False)[0]
    products, basis = times(basis).astype(float), basis.astype(float)
    # A small shift keeps the small matrix definite, whatever the rank.
    shift = _SHIFT * np.linalg.norm(products) + 1e-100
    products += shift * basis
    root = np.linalg.cholesky(basis.T @ products + shift * np.eye(count))
    factor = products @ scipy.linalg.lapack.dtrtri(root, lower=1)[0].T
    squares, turn = np.linalg.eigh(factor.T @ factor)
    return factor @ (turn / np.sqrt(squares))
