"""Whitened coordinates, in which a solver's steps are well scaled in every direction."""

import numpy as np

from esmopt._typing import Floats
from esmopt.geometry.frame import Frame
from esmopt.geometry.pairs import Pairs

_ABSENT = 1e-10
"""A variance below this, of standardised columns, marks a direction outside the rows' span."""

_SHRINKAGE = 0.01
"""The fraction of the total variance that is added to each feature's variance."""


def whitening(pairs: Pairs) -> Floats:
    """Return the T for which the rows points · T have zero mean and unit covariance."""
    points, share = pairs.points[:, 1:], pairs.weights / pairs.weights.sum()
    frame = Frame.standard(points, share)
    rows = frame.rescale(points)
    variances, directions = np.linalg.eigh(rows.T * share @ rows)
    spreads = np.sqrt(np.where(variances > _ABSENT, variances, 1.0))
    change = np.eye(pairs.points.shape[1])
    change[1:, 1:] = directions / spreads / frame.scale[:, None]
    change[0, 1:] = -frame.origin @ change[1:, 1:]
    return change


def shrunk_whitening(pairs: Pairs) -> Floats:
    """Return a whitening T for a kernel's uncorrelated features, with shrunk variances.

    Tiny variances are not scaled up to 1. Along those directions only the regulariser matters, and
    it has the same curvature in all of them.
    """
    points, share = pairs.points[:, 1:], pairs.weights / pairs.weights.sum()
    mean = share @ points
    variances = share @ (points - mean) ** 2
    change = np.diag(np.append(1.0, (variances + _SHRINKAGE * pairs.mean_square_radius) ** -0.5))
    change[0, 1:] = -mean @ change[1:, 1:]
    return change
