"""Choosing the coordinates of a problem: the columns, or a kernel's features."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from esmopt._support.checks import check_cells
from esmopt._typing import Floats
from esmopt.errors import TooLargeError
from esmopt.formulations.landmarks import choose_landmarks
from esmopt.geometry.coordinates import Coordinates
from esmopt.geometry.frame import Frame
from esmopt.geometry.gram import blaming_standardisation
from esmopt.geometry.kernel_frame import KernelFrame
from esmopt.parts.kernels import Kernel

MAX_EXACT_ROWS = 3000
"""The most rows of an exact kernel. Its matrices are then 72 MB each, and a step takes seconds."""

DEFAULT_LANDMARKS = 300

_kept: ContextVar[list[tuple[Any, ...]] | None] = ContextVar("kept", default=None)


def choose_coordinates(
    X: Floats,
    weights: Floats,
    standardize: bool,
    kernel: Kernel | None,
    landmarks: int | None,
    spare: bool = False,
) -> tuple[Coordinates, Floats]:
    """Return the coordinates for some training rows, and the rows (1, x) in those coordinates.

    With `spare`, a kernel's coordinates get one more axis, on which every row is 0. The centered
    formulation needs it, because its centre may leave the span of the rows.
    """
    is_scaled = standardize and (kernel is None or kernel.takes_measurements)
    columns = Frame.standard(X, weights) if is_scaled else Frame.identity(X.shape[1])
    if kernel is None:
        return columns, columns.embed(X)[0]
    settings, kept = (kernel, standardize, landmarks, spare), _kept.get()
    for earlier, its_rows, its_weights, found in kept or ():
        if (
            earlier == settings
            and np.array_equal(its_rows, X)
            and np.array_equal(its_weights, weights)
        ):
            return found
    frame, features = _factorised(columns, kernel, X, weights, standardize, landmarks)
    points = np.pad(
        np.ascontiguousarray(features), ((0, 0), (1, int(spare))), constant_values=(1, 0)
    )
    found = frame.resized(points.shape[1] - 1), points
    if kept is not None:
        kept.append((settings, X, weights, found))
    return found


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
    columns: Frame, kernel: Kernel, X: Floats, weights: Floats, centred: bool, landmarks: int | None
) -> tuple[KernelFrame, Floats]:
    rows, shares = columns.rescale(X), weights / weights.sum()
    kernel = kernel.scaled_to(float(shares @ np.sum((rows - shares @ rows) ** 2, axis=1)))
    count = landmarks or (len(X) if len(X) <= MAX_EXACT_ROWS else DEFAULT_LANDMARKS)
    if min(count, len(X)) > MAX_EXACT_ROWS:
        raise TooLargeError(
            f"landmarks={count:,} is past the limit of {MAX_EXACT_ROWS:,}. Use fewer landmarks."
        )
    with blaming_standardisation(kernel, X[:MAX_EXACT_ROWS], rows[:MAX_EXACT_ROWS]):
        if count >= len(X):
            return KernelFrame.exact(columns, kernel, rows, shares * centred)
        check_cells(len(X), count, "The table of kernel values")
        chosen = choose_landmarks(kernel, X, rows, weights, count)
        return KernelFrame.on_landmarks(columns, kernel, rows, shares * centred, rows[chosen])
