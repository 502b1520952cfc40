"""Reading a matrix that a user gives, as a warm start or to be scored."""

from typing import Any

from esmopt._support.checks import check_names
from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.geometry.ellipsoid import Ellipsoid, check_semidefinite
from esmopt.geometry.frame import Frame
from esmopt.solution import Solution


def read_matrix(frame: Frame, given: Any, name: str) -> Floats:
    """Check a user's matrix, ellipsoid or solution, and return its S̃ in a frame's coordinates."""
    ellipsoid = given.ellipsoid if isinstance(given, Solution) else given
    if not isinstance(ellipsoid, Ellipsoid):
        matrix = check_semidefinite(given, name, frame.n_features + 1)
        ellipsoid = Ellipsoid.in_frame(Frame.identity(frame.n_features), matrix, 0.0, 0.0)
    if ellipsoid.frame.n_features != frame.n_features:
        raise InputError(
            f"{name} has {ellipsoid.frame.n_features} columns but X has {frame.n_features}. "
            "Pass a solution on the same columns."
        )
    if isinstance(given, Solution) or ellipsoid.frame.names:
        check_names(frame.names, ellipsoid.frame.names, "X")
    return ellipsoid.matrix_in(frame)
