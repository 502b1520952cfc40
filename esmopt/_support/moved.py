"""Keeping the earlier names of modules importable, for released programs and for old pickles."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "esmopt.sizes": "esmopt.parts.sizes",
    "esmopt.losses": "esmopt.parts.losses",
    "esmopt.norms": "esmopt.parts.norms",
    "esmopt.part_checks": "esmopt.experiments.part_checks",
    "esmopt.solvers.bundle": "esmopt.solvers.alternating.bundle.solver",
    "esmopt.solvers.direct": "esmopt.solvers.conic.direct",
    "esmopt.solvers.gauss_seidel": "esmopt.solvers.alternating.gauss_seidel",
    "esmopt.solvers.global_search": "esmopt.solvers.certified.solver",
}


class MovedModules(MetaPathFinder, Loader):
    """An import hook that maps the earlier name of a module to the module itself."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_HOMES[module.__name__])
