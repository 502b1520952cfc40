"""Placing points against many one-dimensional ellipsoids in one pass, each on its own axis."""

from collections.abc import Sequence

import numpy as np

from esmopt._support.compiling import compiled
from esmopt._typing import Floats
from esmopt.geometry.pair_loop import segment_scores
from esmopt.geometry.separation import Placement, SeparationRule


class Intervals:
    """Does the work of many rules' `place` in one call. With 26 classes there are 325 rules."""

    def __init__(self, rules: Sequence[SeparationRule]) -> None:
        sides = [side for rule in rules for side in rule.sides]
        longest = max(len(forms) for _, forms, _ in sides)
        # For each side: its references' positions, forms and weights, padded with no weight.
        self._references = np.zeros((len(sides), 3, longest))
        for table, (side, forms, _) in zip(self._references, sides, strict=True):
            table[:, : len(forms)] = side.points[:, 1], forms, side.weights
        totals = [(outside or 1.0, side.weights.sum()) for side, _, outside in sides]
        self._totals = np.reshape(totals, (len(rules), 2, 2))
        self._swallowed = np.array([rule.swallows_class for rule in rules])
        self._cores = np.array([rule.ellipsoid.core for rule in rules])
        frames = [rule.ellipsoid.frame.affine("interval") for rule in rules]
        self._origins, self._steps = np.array([(f.origin[0], f.steps()[0, 0]) for f in frames]).T

    def place(self, positions: Floats) -> Placement:
        """Place rows that have one position for each rule."""
        embedded = np.ascontiguousarray((positions - self._origins) / self._steps)
        means = _sums(embedded, self._cores, self._references) / self._totals
        return Placement.of(means[:, :, 0], means[:, :, 1], self._swallowed)


@compiled
def _sums(positions: Floats, cores: Floats, references: Floats) -> Floats:
    """Return :func:`~esmopt.geometry.pair_loop.crossing_tiles`' two sums, by row, rule and side."""
    sums = np.empty((len(positions), len(cores), 2, 2))
    for side in range(len(references)):
        core = cores[side // 2]
        ends = references[side, 0]
        forms = references[side, 1]
        weights = references[side, 2]
        for row in range(len(positions)):
            u = positions[row, side // 2]
            level, slope = core[0, 0] + core[0, 1] * u, core[0, 1] + core[1, 1] * u
            crossing = clearance = 0.0
            for j in range(len(ends)):
                crosses, root = segment_scores(level + slope * u, forms[j], level + slope * ends[j])
                crossing += weights[j] * crosses
                clearance += weights[j] * root
            sums[row, side // 2, side % 2, 0] = crossing
            sums[row, side // 2, side % 2, 1] = clearance
    return sums
