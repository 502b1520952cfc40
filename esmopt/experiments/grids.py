"""The grids that a search chooses from: a user's own, and a sensible one for each formulation."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import ParameterGrid

from esmopt._support.names import distinct_texts, is_same
from esmopt.errors import IncompatibleError, InputError
from esmopt.estimators import VariantClassifier
from esmopt.experiments.entries import Plan, Setting, applies, vary
from esmopt.experiments.evaluation import Sample
from esmopt.formulations import Formulation
from esmopt.registry import is_default
from esmopt.selection.axes import weight_axes, width_axis
from esmopt.selection.multi_class import is_joint
from esmopt.selection.search import Axis
from esmopt.solvers import Solver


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


class Grids(NamedTuple):
    """What a search chooses from: the axes of an automatic grid, and the user's own settings."""

    axes: list[Axis]
    given: list[Setting]

    @property
    def are_several(self) -> bool:
        """Whether there is anything to choose."""
        return bool(self.axes) or len(self.given) > 1


def grids_for(entry: Any, grids: list[Any], taken: Set[str], rows: Sample) -> Grids:
    """Return the different settings that the grids give an entry. The keys `taken` stay as set."""
    settings: list[Setting] = []
    for point in ParameterGrid([grid for grid in grids if grid != "auto"]):
        point = {key: value for key, value in point.items() if key not in taken}
        try:
            used = vary(entry, point)[1]
        except IncompatibleError:
            used = {key: value for key, value in point.items() if applies(key, entry)}
        settings += [used] if used and not any(is_same(used, s) for s in settings) else []
    axes = _auto_axes(entry, taken, rows) if "auto" in grids else []
    return Grids([axis for axis in axes if axis.key not in taken], settings)


def _auto_axes(entry: Any, taken: Set[str], rows: Sample) -> list[Axis]:
    """Return the axes of each formulation in an entry, over the weights that were left alone."""
    axes, n_classes = [], len(np.unique(rows.y))
    for prefix, plan in _plans(entry):
        formulation = plan.formulation
        fixed = {key.removeprefix(prefix) for key in taken} | fields_set(formulation)
        joint = is_joint(plan.multi_class, formulation, plan.solver, n_classes)
        own = list(map(_by_gamma, width_axis(formulation, rows.X)))
        own += weight_axes(formulation, joint, fixed)
        axes += [axis._replace(key=prefix + axis.key) for axis in own]
    return axes


def _by_gamma(kernels: Axis) -> Axis:
    """Return the axis of a kernel's γ, which reads better than that of whole kernels."""
    if "gamma" not in kernels.value_at(0).get_params():
        return kernels
    return kernels._replace(key="kernel__gamma", value_at=lambda at: kernels.value_at(at).gamma)


def fields_set(formulation: Formulation) -> set[str]:
    """Return the names of the fields that are not at the default of a built-in formulation."""
    stock = next(k for k in type(formulation).__mro__ if k.__module__.startswith("esmopt."))
    fields = dataclasses.fields(stock)
    return {f.name for f in fields if not is_default(getattr(formulation, f.name), f.default)}


def _plans(entry: Any) -> Iterator[tuple[str, Plan]]:
    """Yield each variant in an entry, with the prefix of its formulation's keys."""
    if isinstance(entry, Plan):
        yield "formulation__", entry
        return
    for key, value in ({"": entry} | entry.get_params()).items():
        if isinstance(value, VariantClassifier):
            parts = Formulation.resolve(value.formulation), Solver.resolve(value.solver)
            yield f"{key}__formulation__".lstrip("_"), Plan(*parts, None, None, value.multi_class)


def described(setting: Setting, among: Sequence[Setting] = ()) -> str:
    """Return a setting as text. Values that print alike `among` some settings are numbered."""
    texts = (
        f"{key}={distinct_texts([*(s[key] for s in among if key in s), value])[-1]}"
        for key, value in setting.items()
    )
    return ", ".join(texts)
