"""The automatic grid of a formulation: its kernel's width, and its weights."""

from collections.abc import Collection

import numpy as np

from esmopt._support.checks import check_rows
from esmopt._support.names import is_same
from esmopt._support.sparse_rows import column_moments
from esmopt._typing import Floats
from esmopt.formulations import Auto, Formulation
from esmopt.parts.kernels import Kernel
from esmopt.selection.search import Axis

_WIDTH = 0.35
"""The search's default γ, as a multiple of the kernel's own. docs/accuracy.md has the evidence."""

_WIDTH_STEP = 3.0
"""The factor between neighbouring values of γ. Finer steps score alike."""

_MOST_WIDTH_STEPS = 4
"""γ can grow this far, to 85 times the kernel's own. Two spirals of three turns need 28 times."""

_STIFFNESS_STEP = 6.0
"""The factor between neighbouring values of the stiffness."""

_STIFFNESS = 4.0
"""The search's default stiffness between two classes. The wider kernel needs more than 1."""

_STIFFNESS_OF_MANY_CLASSES = 12.0
"""The same for one ellipsoid between more classes."""

_WEIGHT_STEP = 10.0
"""The factor between neighbouring values of a single weight."""

_SMALL_C2 = 0.03
"""c2 matters little once it is small, so it is tried only at this multiple and at its default."""


def width_axis(formulation: Formulation, X: Floats) -> list[Axis]:
    """Return the axis of the kernel, or none unless the formulation has a kernel of open width."""
    if (kernel := formulation.kernel) is None or is_same(kernel.scaled_to(1.0), kernel):
        return []
    variances = column_moments(check_rows(X))[1]
    variance = float(np.count_nonzero(variances) if formulation.standardize else variances.sum())

    def at(place: int) -> Kernel:
        found = kernel.scaled_to(variance / (_WIDTH * _WIDTH_STEP**place))
        gamma = found.get_params().get("gamma")
        return found if gamma is None else found.replace(gamma=_rounded(gamma))

    return [Axis("kernel", at, range(2), _MOST_WIDTH_STEPS)]


def stiffness_axis(formulation: Formulation, is_joint: bool) -> Axis:
    """Return multiples of the formulation's stiffness. `is_joint` means over two classes."""
    times = _STIFFNESS_OF_MANY_CLASSES if is_joint else _STIFFNESS
    if formulation.kernel and formulation.kernel._ridge is not None:
        times = 1.0  # its default weights follow what it has learned
    default = times * formulation.stiffness
    return Axis("stiffness", lambda place: _rounded(default * _STIFFNESS_STEP**place), range(2))


def weight_axes(formulation: Formulation, is_joint: bool, fixed: Collection[str]) -> list[Axis]:
    """Return the axes of the weights that are not `fixed`.

    In a convex formulation, c1, c2 and cohesion must change together. If one of them is fixed, c3
    stands in for that.
    """
    norm = Axis("c3", lambda place: Auto(_WEIGHT_STEP**-place), range(-1, 3))
    if "convex" in formulation.structures and not {"stiffness", "c1", "c2", "cohesion"} & {*fixed}:
        return [stiffness_axis(formulation, is_joint)]
    axes = [norm]
    if not ("convex" in formulation.structures or formulation.is_hard):
        axes = [
            Axis("c1", lambda place: Auto(_WEIGHT_STEP**place), range(3)),
            Axis("c2", lambda place: Auto(_SMALL_C2**-place), range(-1, 1), most_steps=0),
            norm._replace(places=range(2)),
        ]
    return [axis for axis in axes if axis.key not in fixed]


def _rounded(value: float) -> float:
    """Keep three digits, which are enough for a grid and are easier to read."""
    return float(f"{value:.3g}")
