"""Cutting a rectangle or a triangle of pairs into tiles, and grouping those into tasks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from esmopt._typing import Integers

TILE_SHAPE = (128, 256)
"""Rows and columns of a tile. Its 256 kB stay in the second-level cache."""

MIN_GROUP = 32
"""The fewest rows in a group of sampled pairs; smaller products are inefficient."""

_TASK_PAIRS = 100_000
"""A task has at least this many pairs, which take about as long as waking a thread."""

_MAX_TASKS = 16

Region = tuple[range, range | None]
"""The pairs of some rows with some columns, or among the rows if the columns are None."""


@dataclass(frozen=True)
class Tiling:
    """Tiles of (top, bottom, left, right), in tasks that share no rows.

    The tasks depend on the sizes alone, so sums are the same on any number of threads. Each pair
    counts `scale` times.
    """

    tasks: list[Integers]
    n_pairs: int
    scale: float = 1.0


def count_pairs(rows: range, columns: range | None) -> int:
    """Count the pairs of `rows` with `columns`, or among `rows` if `columns` is None."""
    return math.comb(len(rows), 2) if columns is None else len(rows) * len(columns)


def tile_pairs(
    rows: range,
    columns: range | None,
    max_pairs: int | None = None,
    shape: tuple[int, int] = TILE_SHAPE,
    cost: int = 1,
) -> Tiling:
    """Tile the pairs of `rows` with `columns`, or among `rows` if `columns` is None.

    With more than `max_pairs` pairs, both ranges are cut into groups, and only matching groups are
    paired. On shuffled rows, that is a sample in which every row takes part and all pairs are
    equally likely. `cost` is the work for one pair, as a multiple of that in the plain pair loop.
    """
    n_groups = max(math.ceil(count_pairs(rows, columns) / max_pairs), 1) if max_pairs else 1
    groups = [
        (_group(rows, n, n_groups), None if columns is None else _group(columns, n, n_groups))
        for n in range(n_groups)
    ]
    return tile_regions(groups, shape, cost)


def tile_regions(
    regions: Sequence[Region], shape: tuple[int, int] = TILE_SHAPE, cost: int = 1
) -> Tiling:
    """Tile every pair of some regions, which share no rows."""
    (height, width), strips = shape, []
    for rows, columns in regions:
        for top, bottom in _cuts(rows, height):
            partners = range(top, rows.stop) if columns is None else columns
            strips.append([(top, bottom, *cut) for cut in _cuts(partners, width)])
    if (n_pairs := sum(count_pairs(*region) for region in regions)) == 0:
        return Tiling([], 0)
    n_tasks = max(min(cost * n_pairs // _TASK_PAIRS, _MAX_TASKS, len(strips)), 1)
    tasks = [[tile for strip in strips[task::n_tasks] for tile in strip] for task in range(n_tasks)]
    return Tiling([np.array(task, dtype=np.int64) for task in tasks], n_pairs)


def _group(span: range, index: int, n_groups: int) -> range:
    return span[len(span) * index // n_groups : len(span) * (index + 1) // n_groups]


def _cuts(span: range, size: int) -> list[tuple[int, int]]:
    return list(pairwise([*span[::size], span.stop]))
