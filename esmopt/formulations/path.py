"""Solving a list of variants on the same rows, each warm-started from a similar one."""

from collections.abc import Mapping, Sequence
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
    return [{qualified(key): value for key, value in point.items()} for point in grid]


class Path:
    """Solves variants on the same rows, each warm-started from the most similar earlier one.

    It keeps the latest coordinates' factorisation, and the solutions in those and the ones before.
    So variants should come in the order of :func:`path_order`.
    """

    def __init__(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> None:
        self._X, self._y, self._weights = X, y, sample_weight
        self._kernels: list[Any] = []
        self._solved: list[tuple[Any, Solution]] = []
        self._before: list[tuple[Any, Solution]] = []

    def solve(self, variant: "Variant", is_warm: bool = True) -> Solution:
        """Return the solution of the next variant."""
        formulation = variant.formulation
        if self._solved and _coordinates(self._solved[-1][0]) != _coordinates(formulation):
            self._kernels, self._solved, self._before = [], [], self._solved
        start = _nearest(formulation, self._solved or self._before) if is_warm else None
        with sharing_kernels(self._kernels):
            solution = variant.fit(self._X, self._y, sample_weight=self._weights, warm_start=start)
        self._solved = [*(self._solved if is_warm else ()), (formulation, solution)]
        return solution


def path_order(formulations: Sequence[Any]) -> list[int]:
    """Return the order in which those that share their coordinates come together."""
    keys = [_coordinates(formulation) for formulation in formulations]
    return sorted(range(len(keys)), key=lambda number: keys.index(keys[number]))


def solve_in_turn(
    variants: Sequence["Variant"], X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
) -> list[Solution]:
    """Return each variant's solution on one path."""
    path, order = Path(X, y, sample_weight), path_order([v.formulation for v in variants])
    solved = {number: path.solve(variants[number]) for number in order}
    return [solved[number] for number in range(len(variants))]


def _coordinates(formulation: Any) -> list[Any]:
    return [*(getattr(formulation, name) for name in _COORDINATES), formulation.norm.schatten == 1]


def _nearest(formulation: Any, solved: list[tuple[Any, Solution]]) -> Solution | None:
    """Return the latest of the solutions whose formulation differs in the fewest fields."""
    ours = formulation.get_params(deep=False)

    def distance(earlier: tuple[Any, Solution]) -> int:
        theirs = earlier[0].get_params(deep=False)
        return sum(value != theirs.get(name) for name, value in ours.items())

    return min(reversed(solved), key=distance)[1] if solved else None


def _listed(values: Any) -> Any:
    is_many = isinstance(values, Sequence | np.ndarray) and not isinstance(values, str)
    return values if is_many else [values]


def qualified(key: str) -> str:
    """Return a key in full. A bare field is one of the formulation."""
    return key if key.partition("__")[0] in ("formulation", "solver") else f"formulation__{key}"
