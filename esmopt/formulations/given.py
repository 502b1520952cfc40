"""Reading a matrix that a user gives, as a warm start or to be scored."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from esmopt._support.checks import check_names
from esmopt._support.symmetric import factorize, project_semidefinite
from esmopt._typing import Floats
from esmopt.data.cholesky_frame import CholeskyFrame
from esmopt.data.frame import Frame
from esmopt.data.kernel_frame import KernelFrame, have_same_rows
from esmopt.errors import InputError
from esmopt.geometry.ellipsoid import Ellipsoid, check_semidefinite
from esmopt.solution import Solution

if TYPE_CHECKING:
    from esmopt.formulations.problem import Problem

_RIDGE = 1e-5
"""The ridge of the regression from one feature space to another, relative to the total variance."""

_NOISE = 1e-10
"""An eigenvalue below this share of the trace is rounding error."""

_FITTED_ROWS = 2000
"""The rows of each class that are enough for that regression."""


def read_ellipsoid(problem: "Problem", given: Any, name: str) -> Ellipsoid:
    """Check a user's matrix, ellipsoid or solution, and return it as an ellipsoid."""
    frame, ellipsoid = problem.frame, given.ellipsoid if isinstance(given, Solution) else given
    if not isinstance(ellipsoid, Ellipsoid):
        if not frame.is_affine and np.shape(given) == (problem.dimension,) * 2:
            return problem.ellipsoid(check_semidefinite(given, name))
        matrix = check_semidefinite(given, name, frame.n_features + 1)
        ellipsoid = Ellipsoid.in_frame(Frame.identity(frame.n_features), matrix, 0.0, 0.0)
    if ellipsoid.frame.n_features != frame.n_features:
        raise InputError(
            f"{name} has {ellipsoid.frame.n_features} columns but X has {frame.n_features}. "
            "Pass a solution on the same columns."
        )
    if isinstance(given, Solution) or ellipsoid.frame.names:
        check_names(frame.names, ellipsoid.frame.names, "X")
    return ellipsoid


def read_matrix(problem: "Problem", given: Any, name: str, must_be_exact: bool = False) -> Floats:
    """Check a user's matrix, ellipsoid or solution, and return its S̃ in a problem's coordinates.

    From a different feature space, the result is only an approximation. `must_be_exact` makes that
    an error.
    """
    frame, ellipsoid = problem.frame.explicit, read_ellipsoid(problem, given, name)
    if frame.is_affine and ellipsoid.frame.is_affine:
        return ellipsoid.matrix_in(frame.affine("matrix"))
    if isinstance(frame, KernelFrame) and frame.is_like(ellipsoid.frame):
        # A free centre has one further coordinate, on which every row is 0.
        order, matrix = min(problem.dimension, len(ellipsoid.core)), np.eye(problem.dimension)
        matrix *= ellipsoid.beyond
        matrix[:order, :order] = ellipsoid.core[:order, :order]
        return matrix
    if (change := _change_of_axes(problem, ellipsoid)) is not None:
        rest = np.eye(problem.dimension - 1) - change[1:, 1:] @ change[1:, 1:].T
        return change @ ellipsoid.core @ change.T + ellipsoid.beyond * np.pad(rest, (1, 0))
    if must_be_exact:
        raise InputError(
            f"{name} was fitted in another feature space than this problem's, so its objective is "
            "not defined here. Score a solution with the same kernel, rows and sample weights "
            "that it was fitted with."
        )
    return _regressed(problem, ellipsoid)


def in_features_of(problem: "Problem", given: Any) -> "Problem":
    """Restate a problem in the axes of an ellipsoid that was fitted on the same Cholesky features.

    Those features give each row a small part of its own, which covers their rounding errors. An
    ellipsoid's own axes have no such part, so its objective in them is that for the kernel itself.
    """
    ellipsoid = given.ellipsoid if isinstance(given, Solution) else given
    if not (isinstance(ellipsoid, Ellipsoid) and isinstance(problem.frame, CholeskyFrame)):
        return problem
    if ellipsoid.beyond or _change_of_axes(problem, ellipsoid) is None:
        return problem
    pairs = replace(problem.pairs, points=ellipsoid.frame.embed(problem.user_rows)[0])
    return problem.changed(frame=ellipsoid.frame.named(problem.frame.names), pairs=pairs)


def factor_of(problem: "Problem", ellipsoid: Ellipsoid, most: int) -> tuple[Floats | None, Floats]:
    """Return the leading columns of a factor of an ellipsoid's S̃, with no dense matrix.

    The first result is that factor in the problem's coordinates. If it has none there, the second
    holds the rows' images under it.
    """
    is_affine = problem.frame.is_affine and ellipsoid.frame.is_affine
    factor = factorize(
        ellipsoid.matrix_in(problem.frame.affine("matrix")) if is_affine else ellipsoid.core
    )
    sizes = np.sum(factor**2, axis=0)
    factor = factor[:, sizes > _NOISE * sizes.sum()][:, -most:]
    if is_affine:
        return factor, factor[:0]
    if (change := _change_of_axes(problem, ellipsoid)) is not None:
        return change @ factor, factor[:0]
    return None, ellipsoid.frame.embed(problem.user_rows)[0] @ factor


def _change_of_axes(problem: "Problem", ellipsoid: Ellipsoid) -> Floats | None:
    """Return an ellipsoid's axes in the problem's, if both lie in one exact kernel's span."""
    ours, theirs, points = cast(KernelFrame, problem.frame), ellipsoid.frame, problem.pairs.points
    is_exact = isinstance(theirs, KernelFrame) and theirs.has_outside and ours.has_outside
    if ours.is_affine or not (is_exact and have_same_rows(ours, theirs)):
        return None
    assert isinstance(theirs, KernelFrame) and ours.shares is not None and theirs.shares is not None
    if not np.array_equal(ours.shares, theirs.shares):
        return None
    change = np.zeros((problem.dimension, len(ellipsoid.core)))
    change[0, 0], change[1:, 1:] = 1.0, points[:, 1:].T @ theirs.projection
    # Both may end in an axis on which every row is 0.
    change[-1, -1] += not (theirs.projection[:, -1].any() or points[:, -1].any())
    return change


def _regressed(problem: "Problem", ellipsoid: Ellipsoid) -> Floats:
    """Return the matrix whose quadratic form best matches an ellipsoid's on the problem's rows."""
    chosen = slice(None, None, len(problem.pairs.points) // (2 * _FITTED_ROWS) + 1)
    points, order = problem.pairs.points[chosen], problem.dimension
    theirs = ellipsoid.frame.embed(problem.user_rows[chosen])[0]
    ridge = np.diag(np.append(0.0, np.full(order - 1, _RIDGE * problem.pairs.mean_square_radius)))
    change = np.linalg.solve(points.T @ points + len(points) * ridge, points.T @ theirs)
    root = change @ factorize(ellipsoid.core)
    # The directions that the other features do not explain start at the free eigenvalue.
    unexplained = project_semidefinite(np.eye(order - 1) - change[1:, 1:] @ change[1:, 1:].T)
    return root @ root.T + np.pad(problem.free_eigenvalue * unexplained, (1, 0))
