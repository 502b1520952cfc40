"""What :func:`~esmopt.check_part` tests of a kernel and of a shape."""

from collections.abc import Iterator

import numpy as np

from esmopt._typing import Floats
from esmopt.data.frame import Frame
from esmopt.data.kernel_frame import KernelFrame
from esmopt.errors import InputError
from esmopt.formulations.features import fitted_kernel
from esmopt.parts.kernels import Kernel
from esmopt.parts.shapes import Shape

_SCALES = (0.03, 1.0, 30.0)
_ROWS = 30
"""The random rows on which a kernel is checked."""

_ORDER = 4
"""The columns of those rows, and the order of the matrices on which a shape is checked."""


def kernel_faults(kernel: Kernel, rng: np.random.Generator) -> Iterator[str]:
    """Yield a message for each requirement that a kernel does not meet."""
    given = kernel
    for scale in _SCALES:
        rows = scale * rng.normal(size=(_ROWS, _ORDER))
        if not kernel.takes_measurements:
            rows = np.arange(len(getattr(kernel, "gram", rows)), dtype=float)[:, None]
        try:
            if given.defines("fit"):
                ones = np.ones(len(rows))
                kernel = fitted_kernel(
                    given, rows, ones / len(rows), np.arange(len(rows)) % 2, ones
                )
            KernelFrame.exact(Frame.identity(rows.shape[1]), kernel, rows, np.zeros(len(rows)))
            whole, part = kernel.values(rows, rows), kernel.values(rows[:1], rows[1:4])
        except InputError as error:
            yield "it " + str(error).removeprefix(f"The kernel {kernel!r} ").rstrip(".")
        if not _is_near(part, whole[:1, 1:4]):
            yield "k(a, b) must depend on a and b alone, and not on the other rows of A and B"


def shape_faults(shape: Shape, rng: np.random.Generator) -> Iterator[str]:
    """Yield a message for each requirement that a shape does not meet."""
    if not shape.offers("project"):
        yield "it must define restrict(), floor or project()"
    if not 0 <= shape.floor < np.inf:
        yield f"its floor must be a finite number of at least 0, not {shape.floor!r}"
    for scale in _SCALES:
        first, second = scale * rng.normal(size=(2, _ORDER, _ORDER))
        if shape.defines("restrict"):
            yield from _pattern_faults(shape, first, second)
        point, other = first + first.T + scale * np.eye(_ORDER), second @ second.T / scale
        nearest, member = shape.project(point), shape.project(other)
        if np.shape(nearest) != point.shape or not _is_near(nearest, nearest.T):
            yield "project() must return a symmetric matrix of the same shape"
        if np.linalg.eigvalsh(nearest)[0] < -1e-9 * scale:
            yield "project() must return a positive semidefinite matrix"
        if not (shape.contains(nearest) and shape.contains((nearest + member) / 2)):
            yield (
                "project() must leave each member of the set unchanged, and the set must be convex"
            )
        if np.vdot(nearest - point, member - nearest) < -1e-9 * scale**2:
            yield "project() must return the nearest member, in the Frobenius norm"
        rotation = np.linalg.qr(second)[0]
        if shape.is_isotropic and not shape.contains(rotation @ member @ rotation.T):
            yield "is_isotropic is set, but a rotation takes a member out of the set"
        if shape.offers("constraints") and not _is_near(
            _by_constraints(shape, point), nearest, 1e-3
        ):
            yield "constraints() and project() must describe the same set"


def _pattern_faults(shape: Shape, first: Floats, second: Floats) -> Iterator[str]:
    kept, other = shape.restrict(first), shape.restrict(second)
    if np.shape(kept) != first.shape:
        yield f"restrict() has the shape {np.shape(kept)} for a matrix of shape {first.shape}"
    is_orthogonal = abs(np.vdot(first - kept, other)) <= 1e-9 * np.vdot(first, first)
    if not (is_orthogonal and _is_near(shape.restrict(first - 2 * second), kept - 2 * other)):
        yield "restrict() must be linear, and return the nearest matrix that has the pattern"
    if not all(_is_near(shape.restrict(m), m) for m in (np.eye(_ORDER), kept @ other, kept.T)):
        yield (
            "the pattern of restrict() must hold for I, and for products and transposes. For any "
            "other set, define project() and constraints() instead"
        )


def _by_constraints(shape: Shape, point: Floats) -> Floats:
    import cvxpy as cp

    matrix = cp.Variable(point.shape, PSD=True)
    distance = cp.sum_squares(matrix - point) / np.vdot(point, point)
    cp.Problem(cp.Minimize(distance), shape.constraints(matrix)).solve(cp.CLARABEL)
    return np.full(point.shape, np.nan) if matrix.value is None else matrix.value


def _is_near(first: Floats, second: Floats, tolerance: float = 1e-8) -> bool:
    return bool(np.abs(first - second).max() <= tolerance * (np.abs(second).max() + 1e-2))
