"""The grids that a search chooses from: a user's own, and a sensible one for each formulation."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from sklearn.model_selection import ParameterGrid

from esmopt._support.names import distinct_texts, is_same, stable_text
from esmopt.errors import IncompatibleError, InputError
from esmopt.estimators import VariantClassifier
from esmopt.estimators.candidates import kernel_widths
from esmopt.experiments.entries import Plan, Setting, applies, vary
from esmopt.experiments.evaluation import Sample
from esmopt.formulations import Auto, Formulation

Grid = dict[str, list[Any]]

_LOCAL: Grid = {
    "c1": [Auto(1), Auto(10), Auto(100)],
    "c2": [Auto(0.03), Auto(1)],
    "c3": [Auto(1), Auto(0.1)],
}
_CONVEX: Grid = {"stiffness": [0.1, 1.0, 10.0, 100.0]}
_NORM_ONLY: Grid = {"c3": [Auto(10), Auto(1), Auto(0.1), Auto(0.01)]}
"""The weights that "auto" tries. In the midpoint formulation c1, c2 and cohesion must change
together. If the user has set one of them, c3 stands in for that."""


def points_of(grid: Any, name: str) -> list[Setting]:
    """Return the points of a dict of lists, or of a list of such dicts."""
    try:
        return list(ParameterGrid(grid))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dict of lists, or a list of those. {error}") from error


def checked_tune(tune: Any) -> list[Any]:
    """Return `tune` as a list, each item of which is "auto" or a dict of lists."""
    grids = [tune] if isinstance(tune, str | Mapping) else [] if tune is None else tune
    for grid in grids if isinstance(grids, Sequence) else [None]:
        if not isinstance(grid, Mapping) and not is_same(grid, "auto"):
            raise InputError(
                f'tune must be "auto", a dict of lists or a list of those, not {tune!r}.'
            )
        if isinstance(grid, Mapping):
            points_of(grid, "tune")
    return list(grids)


def settings_for(entry: Any, grids: list[Any], taken: set[str], rows: Sample) -> list[Setting]:
    """Return the different settings that the grids give an entry. The keys `taken` stay as set."""
    settings: list[Setting] = []
    for grid in grids:
        for point in ParameterGrid(auto_grid(entry, taken, rows) if grid == "auto" else grid):
            point = {key: value for key, value in point.items() if key not in taken}
            try:
                used = vary(entry, point)[1]
            except IncompatibleError:
                used = {key: value for key, value in point.items() if applies(key, entry)}
            settings += [used] if used and not any(is_same(used, s) for s in settings) else []
    return settings


def auto_grid(entry: Any, taken: set[str], rows: Sample) -> Grid:
    """Return a grid for each formulation in an entry, over the weights that the user left alone."""
    grid: Grid = {}
    for prefix, formulation in _formulations(entry):
        fixed = {key.removeprefix(prefix) for key in taken} | fields_set(formulation)
        own = _LOCAL
        if "convex" in formulation.structures:
            own = _NORM_ONLY if fixed & {"stiffness", "c1", "c2", "cohesion"} else _CONVEX
        elif formulation.is_hard:
            own = _NORM_ONLY
        kernels = kernel_widths(formulation, rows.X)
        if kernels and "gamma" in kernels[0].get_params():
            # Three digits are enough for a width, and are easier to read.
            own = own | {
                "kernel__gamma": [float(f"{k.get_params()['gamma']:.3g}") for k in kernels]
            }
        elif kernels:
            own = own | {"kernel": kernels}
        fixed -= {"kernel"}
        grid |= {prefix + key: values for key, values in own.items() if key not in fixed}
    return grid


def fields_set(formulation: Formulation) -> set[str]:
    """Return the names of the fields that are not at the default of a built-in formulation."""
    stock = next(k for k in type(formulation).__mro__ if k.__module__.startswith("esmopt."))
    fields = dataclasses.fields(stock)
    return {f.name for f in fields if not is_same(getattr(formulation, f.name), f.default)}


def _formulations(entry: Any) -> Iterator[tuple[str, Formulation]]:
    if isinstance(entry, Plan):
        yield "formulation__", entry.formulation
        return
    for key, value in ({"": entry} | entry.get_params()).items():
        if isinstance(value, VariantClassifier):
            yield f"{key}__formulation__".lstrip("_"), Formulation.resolve(value.formulation)


def described(setting: Setting, among: Sequence[Setting] = ()) -> str:
    """Return a setting as text. Values that print alike `among` some settings are numbered."""
    texts = (
        f"{key}={distinct_texts([*(s[key] for s in among if key in s), value])[-1]}"
        for key, value in setting.items()
    )
    return ", ".join(texts)


def edge_note(chosen: Setting, settings: list[Setting], least_values: int) -> str:
    """Return a sentence on the chosen numbers that are the least or the greatest that were tried.

    Only keys with at least `least_values` values count. No weight can go below 0.
    """
    edges = []
    for key, value in chosen.items():
        tried = {_size(setting[key]) for setting in settings if key in setting} - {None}
        size, numbers = _size(value), sorted(tried)
        if size and len(numbers) >= least_values and size in (numbers[0], numbers[-1]):
            end = "lowest" if size == numbers[0] else "highest"
            edges.append(f"{key}={stable_text(value)} is its {end} value")
    return f"The choice is on the edge of its grid: {', '.join(edges)}." if edges else ""


def _size(value: Any) -> Any:
    """Return the number by which a value is ordered, or None if it has no order."""
    value = value.times if isinstance(value, Auto) else value
    return value if isinstance(value, Real) and not isinstance(value, bool) else None
