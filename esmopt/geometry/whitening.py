"""Coordinates in which the rows are round, so that a solver's steps suit every direction."""

import numpy as np

from esmopt._typing import Floats
from esmopt.geometry.frame import Frame
from esmopt.geometry.pairs import Pairs

_ABSENT = 1e-10
"""A variance this small, of standardised columns, marks a direction that no row has."""

_SHRINKAGE = 0.01
"""The share of the total variance that is added to each feature's."""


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
    """Return the same for uncorrelated features, whose variances may fall to the rounding error.

    Those are not blown up: along them only the regulariser matters, and it is the same everywhere.
    """
    points, share = pairs.points[:, 1:], pairs.weights / pairs.weights.sum()
    mean = share @ points
    variances = share @ (points - mean) ** 2
    change = np.diag(np.append(1.0, (variances + _SHRINKAGE * pairs.mean_square_radius) ** -0.5))
    change[0, 1:] = -mean @ change[1:, 1:]
    return change
