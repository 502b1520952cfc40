"""The pairs of rows that a sum runs over: all of them, a sample in tiles, or a list.

Each set gives the pairs *across* the classes and those *within* them, with weights that make its
sums unbiased estimates of the sums over all pairs.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from esmopt._typing import Floats, Integers
from esmopt.data.rows import Rows
from esmopt.data.tiles import Tiling, tile_pairs, tile_regions


class PairList(NamedTuple):
    """The same number of partners for every row, and the whole weight of each such pair."""

    partners: Integers
    weights: Floats
    scale: float = 1.0


Segments = Tiling | PairList


@dataclass(frozen=True)
class PairSet:
    """All pairs of rows. It is the base class of the sets that draw some at random.

    Attributes
    ----------
    max_pairs : int or None
        About how many pairs of each kind are drawn. None for all pairs.
    class_sizes : tuple of int or None
        The rows of each class that the given rows were drawn from, if they are not all.
    """

    max_pairs: int | None = None
    class_sizes: tuple[int, ...] | None = None

    def across(self, rows: Rows) -> list[Segments]:
        """Return the pairs of rows from different classes."""
        n_rows, spans = len(rows.points), _spans(rows)
        return [tile_regions([(span, range(span.stop, n_rows)) for span in spans[:-1]])]

    def within(self, rows: Rows) -> list[Segments]:
        """Return the pairs of different rows from the same class."""
        triangles = [(span, None) for span in _spans(rows)]
        return [tile_regions(triangles[half::2]) for half in (0, 1)]

    def stands_for(self, rows: Rows) -> Floats:
        """Return, for each row, how many rows it stands for."""
        return rows.by_class(np.divide(self.class_sizes or rows.counts, rows.counts))


@dataclass(frozen=True)
class TileSample(PairSet):
    """A sample of the pairs of two shuffled classes, in square groups that BLAS handles quickly."""

    def across(self, rows: Rows) -> list[Segments]:
        first, second = _spans(rows)
        tiling = tile_pairs(first, second, self.max_pairs)
        return [replace(tiling, scale=math.prod(self.class_sizes or rows.counts) / tiling.n_pairs)]

    def within(self, rows: Rows) -> list[Segments]:
        tilings = (tile_pairs(span, None, self.max_pairs) for span in _spans(rows))
        return [
            replace(tiling, scale=math.comb(size, 2) / max(tiling.n_pairs, 1))
            for tiling, size in zip(tilings, self.class_sizes or rows.counts, strict=True)
        ]


@dataclass(frozen=True)
class PartnerLists(PairSet):
    """A few random partners for each row: some in the other classes, and some in its own.

    A row's candidates are cut into equal runs, and it draws one partner from each run. So its
    partners are spread over the other classes.
    """

    seed: int = 0

    def across(self, rows: Rows) -> list[Segments]:
        starts, own = _class_of_each(rows)
        others = len(rows.points) - own
        partners = self._drawn(others, 0)
        partners += own[:, None] * (partners >= starts[:, None])
        # Either end may draw a pair. Its weight is divided by how often that happens on average.
        rates, weights = partners.shape[1] / others, rows.weights * self.stands_for(rows)
        shared = weights[:, None] * weights[partners] / (rates[:, None] + rates[partners])
        return [PairList(partners, shared)]

    def within(self, rows: Rows) -> list[Segments]:
        (starts, own), numbers = _class_of_each(rows), np.arange(len(rows.points))[:, None]
        partners = starts[:, None] + self._drawn(np.maximum(own - 1, 1), 1)
        partners += (partners >= numbers) & (own[:, None] > 1)
        n_others = rows.by_class(self.class_sizes or rows.counts) - 1
        shares = rows.weights * self.stands_for(rows) * n_others / (2 * partners.shape[1])
        return [PairList(partners, shares[:, None] * rows.weights[partners])]

    def _drawn(self, n_candidates: Integers, stream: int) -> Integers:
        """Return, for each row, the places of its partners among its candidates."""
        assert self.max_pairs is not None
        n_rows, rng = len(n_candidates), np.random.default_rng([self.seed, stream])
        count = int(np.clip(self.max_pairs // n_rows, 1, n_candidates.max()))
        sizes = n_candidates[:, None]
        return (np.arange(count) * sizes + rng.integers(sizes, size=(n_rows, count))) // count


def _spans(rows: Rows) -> list[range]:
    return [range(own.start, own.stop) for own in rows.classes]


def _class_of_each(rows: Rows) -> tuple[Integers, Integers]:
    """Return, for each row, where its class begins and how many rows that has."""
    starts = [own.start for own in rows.classes]
    return np.repeat(starts, rows.counts), np.repeat(rows.counts, rows.counts)
