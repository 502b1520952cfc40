"""Whitened coordinates, in which a solver's steps are well scaled in every direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from esmopt._typing import Floats
from esmopt.data.frame import Frame
from esmopt.data.rows import Rows

_ABSENT = 1e-10
"""A variance below this, of standardised columns, marks a direction outside the rows' span."""


def centred_on(origin: Floats, linear: Floats) -> Floats:
    """Return the T for which (1, x) · T is (1, (x − origin) · linear)."""
    change = np.eye(len(origin) + 1)
    change[0, 1:], change[1:, 1:] = -origin @ linear, linear
    return change


def whitening(pairs: Rows) -> Floats:
    """Return the T for which the rows points · T have zero mean and unit covariance."""
    points, share = pairs.points[:, 1:], pairs.weights / pairs.weights.sum()
    frame = Frame.standard(points, share)
    rows = frame.rescale(points)
    variances, directions = np.linalg.eigh(rows.T * share @ rows)
    spreads = np.sqrt(np.where(variances > _ABSENT, variances, 1.0))
    return centred_on(frame.origin, directions / spreads / frame.scale[:, None])


@dataclass(frozen=True, eq=False)
class DampedWhitening:
    """The T that centres the rows, and divides each principal axis by √(variance + damping).

    Tiny variances are not scaled up to 1. Along those axes only the regulariser matters, and it has
    the same curvature in all of them. T is not formed, and is applied in its argument's precision.

    Attributes
    ----------
    axes : array or None
        The principal axes as columns. None if the coordinates are those already, as a kernel's are.
    variances : array
        The rows' variance along each axis.
    scales : array of shape (dimension, 1)
        The factor on each coordinate, with 1 for the constant.
    shift : array
        The first row of T, without its corner.
    """

    axes: Floats | None
    variances: Floats
    scales: Floats
    shift: Floats

    @classmethod
    def of(cls, pairs: Rows, damping: float, rotates: bool) -> "DampedWhitening":
        """Return the whitening of some rows. It finds their principal axes if it `rotates`."""
        share, axes = pairs.weights / pairs.weights.sum(), None
        offsets = pairs.points[:, 1:] - (mean := share @ pairs.points[:, 1:])
        if rotates:
            axes = np.linalg.eigh(offsets.T * share @ offsets)[1][:, ::-1]
            offsets, mean = offsets @ axes, mean @ axes
        variances = share @ offsets**2
        scales = np.append(1.0, (variances + damping) ** -0.5)
        return cls(axes, variances, scales[:, None], -mean * scales[1:])

    def times(self, matrix: Floats) -> Floats:
        """Return T · matrix."""
        product = matrix * self.scales.astype(matrix.dtype)
        product[0] += self.shift.astype(matrix.dtype) @ matrix[1:]
        if self.axes is not None:
            product[1:] = self.axes @ product[1:]
        return product

    def transposed_times(self, matrix: Floats) -> Floats:
        """Return Tᵀ · matrix."""
        product: Any = matrix.copy()
        if self.axes is not None:
            product[1:] = self.axes.T @ matrix[1:]
        product *= self.scales.astype(matrix.dtype)
        product[1:] += np.outer(self.shift.astype(matrix.dtype), matrix[0])
        return product

    def solve(self, matrix: Floats) -> Floats:
        """Return T⁻¹ · matrix."""
        rest = (matrix[1:] if self.axes is None else self.axes.T @ matrix[1:]) / self.scales[1:]
        return np.vstack([matrix[0] - self.shift @ rest, rest])
