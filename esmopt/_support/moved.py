"""Keeping the earlier names of modules importable, for released programs and for old pickles."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_KEPT_THEIR_NAME = {
    ("", "parts"): "sizes losses norms",
    ("", "experiments"): "part_checks",
    ("", "tabular"): "encoding",
    ("geometry", "data"): "cholesky_frame coordinates frame gram kernel_frame tiles whitening",
    ("estimators", "selection"): "calibration folds thin_folds",
    ("estimators", "tabular"): "candidates classifier defaults ellipsoids fitting geometry labels "
    "model novelty outliers rejection search settings training",
}
"""For an earlier package and a new one, the modules that moved from the first to the second."""

_HOMES = {
    f"{old}.{name}".lstrip("."): f"{new}.{name}"
    for (old, new), names in _KEPT_THEIR_NAME.items()
    for name in names.split()
} | {
    "descent.extrapolation": "solvers.smooth.dense.schedule",
    "descent.stopping": "descent.driver",
    "estimators.bare": "estimators.variant",
    "estimators.base": "tabular.prediction",
    "geometry.intervals": "tabular.intervals",
    "geometry.principal_rows": "solvers.smooth.low_rank.principal_rows",
    "geometry.rays": "solvers.certified.rays",
    "geometry.staircase": "solvers.smooth.low_rank.principal_rows",
    "geometry.support": "solution.support",
    "geometry.threads": "_support.threads",
    "io.model_codec": "tabular.storage.stages",
    "io.old_outliers": "tabular.storage.old_outliers",
    "maps": "parts.learned",
    "maps.components": "tabular.components",
    "maps.learned": "parts.learned.class_scores",
    "metrics.rules": "selection.rules",
    "plotting.distances": "plotting.convergence",
    "plotting.outline": "plotting.regions",
    "solvers.alternating.hard_starts": "solvers.alternating.gauss_seidel",
    "solvers.bundle": "solvers.alternating.bundle.solver",
    "solvers.direct": "solvers.conic.direct",
    "solvers.factored.floored": "solvers.smooth.dense.factor",
    "solvers.factored.low_rank": "solvers.factored.full",
    "solvers.factored.lowest": "solvers.smooth.low_rank.directions",
    "solvers.factored.principal": "solvers.smooth.dense.factor",
    "solvers.factored.relaxation": "solvers.smooth.relaxation.search",
    "solvers.factored.thin": "solvers.smooth.low_rank.factor",
    "solvers.gauss_seidel": "solvers.alternating.gauss_seidel",
    "solvers.global_search": "solvers.certified.solver",
    "solvers.smooth.centres": "solvers.smooth.local",
    "solvers.smooth.convex": "solvers.smooth.relaxation.search",
    "solvers.smooth.convex_bound": "solvers.smooth.relaxation.bound",
    "solvers.smooth.midpoint": "solvers.smooth.dense.search",
    "solvers.smooth.rough": "solvers.smooth.algorithm",
    "solvers.smooth.schedule": "solvers.smooth.dense.schedule",
    "solvers.smooth.thin": "solvers.smooth.low_rank.search",
    "solvers.smooth.thin_proof": "solvers.smooth.low_rank.proof",
    "solvers.smooth.together": "solvers.smooth.low_rank.together",
    "tables": "tabular.readers",
}


def home_of(name: str) -> str | None:
    """Return the present name of a module that has moved, alone or with its package, or None."""
    if not name.startswith("esmopt."):
        return None
    package, _, module = (earlier := name.removeprefix("esmopt.")).rpartition(".")
    if earlier in _HOMES:
        return f"esmopt.{_HOMES[earlier]}"
    return f"esmopt.{_HOMES[package]}.{module}" if package in _HOMES else None


class MovedModules(MetaPathFinder, Loader):
    """An import hook that maps the earlier name of a module to the module itself."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, origin=home) if (home := home_of(name)) else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None and module.__spec__.origin is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)
