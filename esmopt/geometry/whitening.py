"""Coordinates in which the rows are round, so that a solver's steps suit every direction."""

import numpy as np

from esmopt._typing import Floats
from esmopt.geometry.frame import Frame
from esmopt.geometry.pairs import Pairs

_ABSENT = 1e-10
"""A variance this small, of standardised columns, marks a direction that no row has."""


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
