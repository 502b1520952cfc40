"""Choosing the coordinates of a problem: the columns, or a kernel's features."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from esmopt._support.names import is_same
from esmopt._support.sparse_rows import are_equal, check_cells, column_moments, count_nonzero
from esmopt._typing import Floats, Labels
from esmopt.data.cholesky_frame import CholeskyFrame
from esmopt.data.coordinates import Coordinates
from esmopt.data.frame import Frame
from esmopt.data.gram import blaming_standardisation
from esmopt.data.kernel_frame import KernelFrame
from esmopt.errors import ColumnWarning, TooLargeError, warn
from esmopt.formulations.landmarks import choose_landmarks
from esmopt.parts.kernels import Kernel

MAX_EXACT_ROWS = 3000
"""The most rows of an exact kernel. Its matrices are then 72 MB each, and a step takes seconds."""

MAX_LOW_RANK_ROWS = 10_000
"""The same for a thin factor, whose proof holds four matrices of 800 MB or less."""

DEFAULT_LANDMARKS = 300
"""The landmarks of a kernel that has too many rows to be exact."""

LOW_RANK_LANDMARKS = 1000
"""The same for a thin factor, whose steps cost less."""

_RARE = 0.02
"""A column is rare if at most this share of its values, or at most two, are not 0."""

_MANY_RARE = 100
"""Standardising hurts once so many columns are rare, and they are most of those in use."""

_Result = TypeVar("_Result")

_kept: ContextVar[list[tuple[Any, ...]] | None] = ContextVar("kept", default=None)


class Features(NamedTuple):
    """What a formulation asks of its coordinates.

    Attributes
    ----------
    spare : bool
        Give a kernel one more axis, on which every row is 0. A free centre may leave their span.
    gram_is_upper_bound : bool
        Make the features' Gram matrix at least the kernel's, as the nuclear norm's bounds need.
    has_low_rank : bool
        The solver will form no dense matrix, so the kernel can be exact on more rows.
    """

    standardize: bool
    kernel: Kernel | None
    landmarks: int | None
    spare: bool
    gram_is_upper_bound: bool
    has_low_rank: bool


def choose_coordinates(
    X: Floats, weights: Floats, labelled: tuple[Labels, Floats], wanted: Features
) -> tuple[Coordinates, Floats]:
    """Return the coordinates for some training rows, and the rows (1, x) in those coordinates.

    `labelled` is what a kernel learns from: the labels, and the weights before any `class_weight`.
    """
    standardize, kernel = wanted.standardize, wanted.kernel
    is_scaled = standardize and (kernel is None or kernel.takes_measurements)
    columns = Frame.standard(X, weights) if is_scaled else Frame.identity(X.shape[1])
    if kernel is None:
        return columns, columns.embed(X)[0]
    if is_scaled and not kernel.defines("fit"):
        _warn_of_rare_columns(X)
    inputs = (X, weights, *labelled) if kernel.defines("fit") else (X, weights)
    for earlier, its_inputs, found in (kept := _kept.get()) or ():
        if is_same(wanted, earlier) and all(map(are_equal, its_inputs, inputs)):
            return found
    frame, features = _factorised(columns, kernel, X, weights, labelled, wanted)
    # Trace that the rows have no use for goes to a direction outside their span.
    spare = int(wanted.spare or (wanted.gram_is_upper_bound and frame.has_outside))
    points = np.zeros((len(X), 1 + features.shape[1] + spare))
    points[:, 0], points[:, 1 : 1 + features.shape[1]] = 1.0, features
    found = frame.resized(points.shape[1] - 1), points
    if kept is not None:
        kept.append((wanted, inputs, found))
    return found


def shared(points: Floats, compute: Callable[[], _Result]) -> _Result:
    """Return ``compute()``, which is computed only once for the points of a shared kernel."""
    kept = _kept.get() or []
    for earlier, its_points, found in kept:
        if earlier is None and its_points is points:
            return found
    result = compute()
    if any(earlier and found[1] is points for earlier, _, found in kept):
        kept.append((None, points, result))
    return result


def fitted_kernel(
    kernel: Kernel, rows: Floats, shares: Floats, y: Labels, weights: Floats
) -> Kernel:
    """Return a kernel with its default width filled in for some rows, and fitted to them."""
    variance = float(column_moments(rows, shares)[1].sum())
    kernel = kernel.scaled_to(variance)
    if not kernel.defines("fit"):
        return kernel
    fitted = kernel.fit(rows.copy(), y.copy(), None if np.all(weights == 1) else weights.copy())
    if not callable(fitted):
        raise kernel.refused(f"returns {fitted!r:.40} from fit", "Return the kernel to use")
    return Kernel.resolve(fitted).scaled_to(variance)


def _warn_of_rare_columns(X: Floats) -> None:
    counts = count_nonzero(X)
    n_rare = np.count_nonzero((counts > 0) & (counts <= max(_RARE * len(X), 2)))
    if n_rare >= max(_MANY_RARE, np.count_nonzero(counts) / 2):
        message = (
            f"{n_rare:,} columns are 0 in nearly all rows, as those of words are. Standardising "
            "makes their few values huge, and the kernel then sees little else. Give the "
            "formulation standardize=False."
        )
        warn(ColumnWarning(message))


@contextmanager
def sharing_kernels(store: list[Any] | None = None) -> Iterator[None]:
    """Factorise each kernel only once for the same rows, until the block ends.

    With a `store`, the factorisations are kept in it for a later block.
    """
    token = _kept.set(next(kept for kept in (_kept.get(), store, []) if kept is not None))
    try:
        yield
    finally:
        _kept.reset(token)


def _factorised(
    columns: Frame,
    kernel: Kernel,
    X: Floats,
    weights: Floats,
    labelled: tuple[Labels, Floats],
    wanted: Features,
) -> tuple[KernelFrame | CholeskyFrame, Floats]:
    rows, shares = columns.rescale(X), weights / weights.sum()
    kernel, centre = fitted_kernel(kernel, rows, shares, *labelled), shares * wanted.standardize
    count = _n_landmarks(len(X), wanted)
    with blaming_standardisation(kernel, X[:MAX_EXACT_ROWS], rows[:MAX_EXACT_ROWS]):
        if count >= len(X) and wanted.gram_is_upper_bound:
            return (frame := CholeskyFrame.of(columns, kernel, rows, centre)), frame.triangle
        if count >= len(X):
            return KernelFrame.exact(columns, kernel, rows, centre)
        check_cells(len(X), count, "The table of kernel values")
        chosen = choose_landmarks(kernel, X, rows, weights, count)
        return KernelFrame.on_landmarks(columns, kernel, rows, centre, rows[chosen])


def _n_landmarks(n_rows: int, wanted: Features) -> int:
    """Return the number of landmarks, which is at least the rows' if the kernel is exact."""
    most, default = (
        (MAX_LOW_RANK_ROWS, LOW_RANK_LANDMARKS)
        if wanted.has_low_rank
        else (MAX_EXACT_ROWS, DEFAULT_LANDMARKS)
    )
    count = wanted.landmarks or (n_rows if n_rows <= most else default)
    if min(count, n_rows) > (limit := most if count >= n_rows else MAX_EXACT_ROWS):
        raise TooLargeError(
            f"landmarks={count:,} is past the limit of {limit:,}. Use fewer landmarks."
        )
    if wanted.has_low_rank and wanted.landmarks is None and count < n_rows:
        message = (
            f"Above {most:,} rows, the kernel is approximated on {count:,} landmarks and the pairs "
            "are sampled, so no bound is proven. Set landmarks= to choose their number."
        )
        warn(UserWarning(message))
    return count
