"""Choosing the coordinates of a problem: the columns, or a kernel's features."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from esmopt._support.checks import check_cells
from esmopt._typing import Floats
from esmopt.errors import TooLargeError, warn
from esmopt.formulations.landmarks import choose_landmarks
from esmopt.geometry.cholesky_frame import CholeskyFrame
from esmopt.geometry.coordinates import Coordinates
from esmopt.geometry.frame import Frame
from esmopt.geometry.gram import blaming_standardisation
from esmopt.geometry.kernel_frame import KernelFrame
from esmopt.parts.kernels import Kernel

MAX_EXACT_ROWS = 3000
"""The most rows of an exact kernel. Its matrices are then 72 MB each, and a step takes seconds."""

MAX_THIN_ROWS = 10_000
"""The same for a thin factor, whose proof holds four matrices of 800 MB or less."""

DEFAULT_LANDMARKS, THIN_LANDMARKS = 300, 1000

_Result = TypeVar("_Result")

_kept: ContextVar[list[tuple[Any, ...]] | None] = ContextVar("kept", default=None)


class Features(NamedTuple):
    """What a formulation asks of its coordinates.

    Attributes
    ----------
    spare : bool
        Give a kernel one more axis, on which every row is 0. A free centre may leave their span.
    dominates : bool
        Make the features' Gram matrix at least the kernel's, as the nuclear norm's bounds need.
    is_thin : bool
        The solver will form no dense matrix, so the kernel can be exact on more rows.
    """

    standardize: bool
    kernel: Kernel | None
    landmarks: int | None
    spare: bool
    dominates: bool
    is_thin: bool


def choose_coordinates(X: Floats, weights: Floats, wanted: Features) -> tuple[Coordinates, Floats]:
    """Return the coordinates for some training rows, and the rows (1, x) in those coordinates."""
    standardize, kernel = wanted.standardize, wanted.kernel
    is_scaled = standardize and (kernel is None or kernel.takes_measurements)
    columns = Frame.standard(X, weights) if is_scaled else Frame.identity(X.shape[1])
    if kernel is None:
        return columns, columns.embed(X)[0]
    for earlier, its_rows, its_weights, found in (kept := _kept.get()) or ():
        if (
            wanted == earlier
            and np.array_equal(its_rows, X)
            and np.array_equal(its_weights, weights)
        ):
            return found
    frame, features = _factorised(columns, kernel, X, weights, wanted)
    # Trace that the rows have no use for goes to a direction outside their span.
    spare = int(wanted.spare or (wanted.dominates and frame.has_outside))
    points = np.zeros((len(X), 1 + features.shape[1] + spare))
    points[:, 0], points[:, 1 : 1 + features.shape[1]] = 1.0, features
    found = frame.resized(points.shape[1] - 1), points
    if kept is not None:
        kept.append((wanted, X, weights, found))
    return found


def shared(points: Floats, compute: Callable[[], _Result]) -> _Result:
    """Return ``compute()``, which is computed only once for the points of a shared kernel."""
    kept = _kept.get() or []
    for earlier, its_points, _, found in kept:
        if earlier is None and its_points is points:
            return found
    result = compute()
    if any(earlier and found[1] is points for earlier, _, _, found in kept):
        kept.append((None, points, None, result))
    return result


def scaled_kernel(kernel: Kernel, rows: Floats, shares: Floats) -> Kernel:
    """Return a kernel with its default width filled in for some rows."""
    return kernel.scaled_to(float(shares @ np.sum((rows - shares @ rows) ** 2, axis=1)))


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
    columns: Frame, kernel: Kernel, X: Floats, weights: Floats, wanted: Features
) -> tuple[KernelFrame | CholeskyFrame, Floats]:
    rows, shares = columns.rescale(X), weights / weights.sum()
    kernel, centre = scaled_kernel(kernel, rows, shares), shares * wanted.standardize
    count = _n_landmarks(len(X), wanted)
    with blaming_standardisation(kernel, X[:MAX_EXACT_ROWS], rows[:MAX_EXACT_ROWS]):
        if count >= len(X) and wanted.dominates:
            return (frame := CholeskyFrame.of(columns, kernel, rows, centre)), frame.triangle
        if count >= len(X):
            return KernelFrame.exact(columns, kernel, rows, centre)
        check_cells(len(X), count, "The table of kernel values")
        chosen = choose_landmarks(kernel, X, rows, weights, count)
        return KernelFrame.on_landmarks(columns, kernel, rows, centre, rows[chosen])


def _n_landmarks(n_rows: int, wanted: Features) -> int:
    """Return the number of landmarks, which is at least the rows' if the kernel is exact."""
    most, default = (
        (MAX_THIN_ROWS, THIN_LANDMARKS) if wanted.is_thin else (MAX_EXACT_ROWS, DEFAULT_LANDMARKS)
    )
    count = wanted.landmarks or (n_rows if n_rows <= most else default)
    if min(count, n_rows) > (limit := most if count >= n_rows else MAX_EXACT_ROWS):
        raise TooLargeError(
            f"landmarks={count:,} is past the limit of {limit:,}. Use fewer landmarks."
        )
    if wanted.is_thin and wanted.landmarks is None and count < n_rows:
        message = (
            f"Above {most:,} rows, the kernel is approximated on {count:,} landmarks and the pairs "
            "are sampled, so no bound is proven. Set landmarks= to choose their number."
        )
        warn(UserWarning(message), stacklevel=7)
    return count
