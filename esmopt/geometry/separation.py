"""The paper's rule, from its section 1: place a point z by which of its segments cross.

n⁺(z), n⁻(z): the rows of either class outside the ellipsoid, whose segment to z meets it    (3)
r⁺(z) = n⁻(z) / |negative rows outside| − n⁺(z) / |positive rows outside|                    (4)

With more classes, each class gets the share of its segments that miss the ellipsoid.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from esmopt._support.checks import check_number
from esmopt._support.threads import parallel_map, with_borrowed_threads
from esmopt._typing import Floats
from esmopt.data.tiles import tile_pairs
from esmopt.geometry import pair_loop
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.geometry.pairs import Pairs, map_points

DEFAULT_THRESHOLD = 0.1
"""By default, a point is rejected if |r| is below this ε. The paper states no value."""

_BATCH_CELLS = 1_000_000
"""The coordinates of new rows that are held at once."""


class Placement(NamedTuple):
    """The scores of some points: r⁺, the clearance, and the larger of the two fractions in r⁺.

    With more than two classes, the first two have a column for each class.
    """

    separation: Floats
    clearance: Floats
    crossing: Floats

    @classmethod
    def of(cls, to_positives: Floats, to_negatives: Floats, swallowed: ArrayLike) -> "Placement":
        """Combine each class's fraction of crossing segments and mean √(min q) (last axis)."""
        # Rounding keeps a tie exact when the weights are not whole numbers.
        separation = np.round(to_negatives[..., 0] - to_positives[..., 0], 14)
        return cls(
            separation=np.where(swallowed, 0.0, separation),
            clearance=to_positives[..., 1] - to_negatives[..., 1],
            crossing=np.maximum(to_positives[..., 0], to_negatives[..., 0]),
        )


@dataclass(frozen=True, eq=False)
class References:
    """The rows of one class that segments are drawn to, in the ellipsoid's frame.

    `copy_weight` is that of :class:`~esmopt.data.rows.Rows`.
    """

    points: Floats
    weights: Floats
    sampled: bool = False
    copy_weight: float = math.inf

    @classmethod
    def draw(
        cls, points: Floats, weights: Floats, limit: int | None, rng: np.random.Generator
    ) -> "References":
        """Keep all rows, or past `limit` draw that many in proportion to their weights."""
        if limit is None or len(points) <= limit:
            return cls(points, weights)
        unequal = bool(np.ptp(weights) > 0)
        chosen = rng.choice(
            len(points), limit, unequal, weights / weights.sum() if unequal else None
        )
        return cls(points[chosen], np.ones(limit), sampled=True)


@dataclass(frozen=True, eq=False)
class SeparationRule:
    """An ellipsoid with the reference rows of each class, from the last label to the first."""

    ellipsoid: Ellipsoid
    references: tuple[References, ...]

    @classmethod
    def build(
        cls, ellipsoid: Ellipsoid, pairs: Pairs, limit: int | None = None, seed: int = 0
    ) -> "SeparationRule":
        """Take the training rows as references, at most `limit` of each class."""
        rng = np.random.default_rng(seed)
        sides = (
            replace(References.draw(pairs.points[c], pairs.weights[c], limit, rng), copy_weight=one)
            for c, one in zip(
                pairs.classes,
                np.broadcast_to(pairs.copy_weights, len(pairs.classes)).tolist(),
                strict=True,
            )
        )
        return cls(ellipsoid, tuple(sides))

    @property
    def positives(self) -> References:
        """The references of the last label, which of two is the positive one."""
        return self.references[0]

    @property
    def negatives(self) -> References:
        """The references of the first label."""
        return self.references[-1]

    @property
    def pairs(self) -> Pairs:
        """The references of all classes."""
        sides = self.references
        return Pairs(
            np.vstack([side.points for side in sides]),
            np.concatenate([side.weights for side in sides]),
            tuple(accumulate(len(side.points) for side in sides[:-1])),
            copy_weights=tuple(side.copy_weight for side in sides),
        )

    @property
    def swallows_class(self) -> bool:
        """Whether every reference of some class lies in the ellipsoid."""
        return any(outside == 0 for _, _, outside in self.sides)

    def error_bound(self, confidence: float) -> float:
        """Hoeffding's bound on the error that sampled references cause in r at a given point."""
        check_number("confidence", confidence, positive=True, at_most=1 - 1e-15)
        terms = [1 / max(outside, 1) for side, _, outside in self.sides if side.sampled]
        spread = sum(sorted(terms)[-2:])
        return math.sqrt(spread * math.log(2 / (1 - confidence)) / 2)

    def place(self, Z: ArrayLike) -> Placement:
        """Return the scores of each row of `Z`."""
        points = self.ellipsoid.frame.read(Z, "Z")
        size = _BATCH_CELLS // len(self.ellipsoid.core) + 1
        batches = (points[start : start + size] for start in range(0, len(points) or 1, size))
        return self._place(map(self.ellipsoid.map_rows, batches))

    def place_embedded(self, points: Floats) -> Placement:
        """Return the scores of rows that are already in the ellipsoid's frame."""
        return self._place([map_points(points, self.ellipsoid.core)])

    @with_borrowed_threads
    def _place(self, batches: Iterable[tuple[Floats, Floats]]) -> Placement:
        means = np.concatenate([self._means(*batch) for batch in batches], axis=1)
        if len(means) == 2:
            return Placement.of(means[0], means[1], self.swallows_class)
        outside = [outside / side.weights.sum() for side, _, outside in self.sides[::-1]]
        crossing, clearance = means[::-1].T
        # Rounding keeps a tie exact when the weights are not whole numbers.
        return Placement(np.round((1 - crossing) * outside, 14), clearance, crossing.max(axis=1))

    def _means(self, mapped: Floats, forms: Floats) -> Floats:
        """For each class and row: the share of segments that cross, and their mean √(min q)."""
        means = np.zeros((len(self.references), len(forms), 2))
        for sums, (side, side_forms, outside) in zip(means, self.sides, strict=True):
            tasks = tile_pairs(range(len(forms)), range(len(side.points))).tasks
            shared = (mapped, forms, side.points, side_forms, side.weights, sums)
            parallel_map(pair_loop.crossing_tiles, tasks, *shared)
            sums /= (outside or 1.0, side.weights.sum())
        return means

    @cached_property
    def sides(self) -> list[tuple[References, Floats, float]]:
        """Each class with its rows' forms and its weight outside the ellipsoid."""
        sides = []
        for side in self.references:
            forms = map_points(side.points, self.ellipsoid.core)[1]
            sides.append((side, forms, float(side.weights[forms > 1].sum())))
        return sides

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "positives" in state:  # it was pickled when a rule had two classes
            state["references"] = state.pop("positives"), state.pop("negatives")
        vars(self).update(state)
