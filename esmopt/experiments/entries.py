"""What an experiment fits: a variant with its decision rule, or a scikit-learn classifier."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sklearn.base import BaseEstimator, clone

from esmopt.errors import InputError, unknown_name
from esmopt.estimators import VariantClassifier
from esmopt.formulations import Formulation, Variant
from esmopt.selection.multi_class import check_multi_class
from esmopt.selection.rules import Rule, Threshold, check_rule
from esmopt.selection.search import Setting
from esmopt.solvers import Solver

DECIDING = ("rule", "threshold")
"""The keys that change a variant's answers and not its fit."""

_PARTS: dict[str, Any] = {"formulation": Formulation, "solver": Solver}


class Plan(NamedTuple):
    """The parameters of a `VariantClassifier`, with its parts resolved.

    It is not a `Variant`, so that an unsupported combination still gets a row in the results.
    """

    formulation: Formulation
    solver: Solver
    rule: Rule | None
    threshold: Threshold | None
    multi_class: str = "auto"

    @property
    def parts(self) -> dict[str, str]:
        """The short names of the formulation, the size term and the solver."""
        formulation, solver = self.formulation, self.solver
        return {
            "formulation": formulation.name,
            "size": formulation.size.name,
            "solver": solver.name,
        }

    def get_params(self) -> Setting:
        """Return its settings by key, as a classifier returns its parameters."""
        params = self._asdict()
        for role in _PARTS:
            params |= {f"{role}__{key}": value for key, value in params[role].get_params().items()}
        return params

    def limited(self, time_limit: float | None) -> "Plan":
        """Return the same plan with a time limit, unless its solver has one."""
        limit = self.solver.time_limit or time_limit
        return self._replace(solver=self.solver.replace(time_limit=limit))


def as_entry(
    given: Any, rule: Rule | None, threshold: Threshold | None, multi_class: str = "auto"
) -> Any:
    """Return a variant, its label or a `VariantClassifier` as a plan, and a classifier as it is."""
    if type(given) is VariantClassifier:
        rule, threshold, multi_class = given.rule, given.threshold, given.multi_class
        given = Formulation.resolve(given.formulation).solve(given.solver)
    elif is_classifier_like(given):
        return given
    check_rule(rule, threshold)
    check_multi_class(multi_class)
    variant: Any = Variant.resolve(given)
    return Plan(variant.formulation, variant.solver, rule, threshold, multi_class)


def is_classifier_like(given: Any) -> bool:
    """Tell whether an entry is a classifier. Some have `predict` only once they are fitted."""
    return hasattr(given, "predict") or isinstance(given, BaseEstimator)


def vary(entry: Any, setting: Mapping[str, Any]) -> tuple[Any, Setting]:
    """Return an entry with the keys of a setting that apply to it, and those keys' values.

    Outer keys are set first, so a kernel's width applies where the same setting gives a kernel.
    It raises `IncompatibleError` if the formulation's parts cannot be combined.
    """
    used: Setting = {}
    for depth in sorted({key.count("__") for key in setting}):
        level = {k: v for k, v in setting.items() if k.count("__") == depth and applies(k, entry)}
        entry, used = _changed(entry, level) if level else entry, used | level
    return entry, {key: used[key] for key in sorted(used)}


def applies(key: str, entry: Any) -> bool:
    """Tell whether an entry has a setting."""
    params = entry.get_params()
    if key in params or isinstance(entry, Plan):
        return key in params
    # A classifier's part that is None or a name has fields too, although it does not list them.
    steps = key.split("__")
    outers = ("__".join(steps[: n + 1]) for n, step in enumerate(steps) if step in _PARTS)
    return any(outer in params and isinstance(params[outer], str | None) for outer in outers)


def check_keys(wanted: set[str], used: set[str], entries: list[Any]) -> None:
    """Raise if a key of a grid applies to no entry."""
    for key in sorted(wanted - used):
        known = {key for entry in entries for key in entry.get_params()}
        raise unknown_name("parameter", key, sorted(known))


def _changed(entry: Any, setting: Setting) -> Any:
    if not isinstance(entry, Plan):
        try:
            return clone(entry).set_params(**clone(setting, safe=False))
        except AttributeError as error:
            raise InputError(f"{entry!r} cannot take {', '.join(setting)}: {error}") from error
    fields = entry._asdict() | {key: value for key, value in setting.items() if "__" not in key}
    for role, kind in _PARTS.items():
        own = {k.partition("__")[2]: v for k, v in setting.items() if k.startswith(f"{role}__")}
        part = kind.resolve(fields[role])
        fields[role] = part.replace(**own) if own else part
    check_rule(fields["rule"], fields["threshold"])
    check_multi_class(fields["multi_class"])
    return Plan(**fields)
