"""Solving a list of variants on the same rows, each warm-started from a similar one."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from esmopt.errors import InputError
from esmopt.formulations.features import sharing_kernels
from esmopt.solution import Solution

if TYPE_CHECKING:
    from esmopt.formulations.variant import Variant

_COORDINATES = ("kernel", "landmarks", "standardize", "class_weight")
"""The fields that change the coordinates, across which a warm start is only an approximation."""


def grid_points(settings: Any) -> list[dict[str, Any]]:
    """Return each point of a grid, with keys that name a variant's fields."""
    from sklearn.model_selection import ParameterGrid

    grids = [settings] if isinstance(settings, Mapping) else settings
    if not isinstance(grids, Sequence) or not all(isinstance(grid, Mapping) for grid in grids):
        raise InputError(f"Pass a dict of lists, or a list of such dicts, not {settings!r:.80}.")
    try:
        grid = ParameterGrid([{key: _listed(v) for key, v in each.items()} for each in grids])
    except (TypeError, ValueError) as error:
        raise InputError(f"The settings are not a valid grid: {error}") from error
    return [{_qualified(key): value for key, value in point.items()} for point in grid]


def solve_in_turn(
    variants: Sequence["Variant"], X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
) -> list[Solution]:
    """Return each variant's solution. Those that share their coordinates are solved together."""
    solved: dict[int, Solution] = {}
    for group in _by_coordinates(variants):
        with sharing_kernels():
            for number in group:
                nearest = _nearest(variants, number, [n for n in group if n in solved] or [*solved])
                start = None if nearest is None else solved[nearest]
                solved[number] = variants[number].fit(
                    X, y, sample_weight=sample_weight, warm_start=start
                )
    return [solved[number] for number in range(len(variants))]


def _by_coordinates(variants: Sequence["Variant"]) -> Iterator[list[int]]:
    keys = [[getattr(variant.formulation, name) for name in _COORDINATES] for variant in variants]
    for first, key in enumerate(keys):
        if keys.index(key) == first:
            yield [number for number, other in enumerate(keys) if other == key]


def _nearest(variants: Sequence["Variant"], number: int, earlier: list[int]) -> int | None:
    """Return the latest of the earlier variants that differ from this one in the fewest fields."""
    ours = variants[number].formulation.get_params(deep=False)

    def distance(other: int) -> int:
        theirs = variants[other].formulation.get_params(deep=False)
        return sum(value != theirs.get(name) for name, value in ours.items())

    return min(reversed(earlier), key=distance, default=None)


def _listed(values: Any) -> Any:
    is_many = isinstance(values, Sequence | np.ndarray) and not isinstance(values, str)
    return values if is_many else [values]


def _qualified(key: str) -> str:
    return key if key.partition("__")[0] in ("formulation", "solver") else f"formulation__{key}"
