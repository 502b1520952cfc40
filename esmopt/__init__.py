"""The Ellipsoidal Separation Machine: a classifier that can reject the points it cannot place."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from esmopt._support.moved import MovedModules

if TYPE_CHECKING:
    from esmopt import datasets, errors, metrics, plotting
    from esmopt.certificates import write_certificate
    from esmopt.estimators import RejectingClassifier, VariantClassifier
    from esmopt.experiments import compare, summarize, validate
    from esmopt.experiments.part_checks import check_part
    from esmopt.formulations import (
        Auto,
        CenteredFormulation,
        CompactFormulation,
        ConvexFormulation,
        Formulation,
        MidpointFormulation,
        Variant,
    )
    from esmopt.geometry.ellipsoid import Ellipsoid
    from esmopt.io import load, save, write_program
    from esmopt.parts.kernels import (
        Kernel,
        LinearKernel,
        PolynomialKernel,
        PrecomputedKernel,
        RBFKernel,
    )
    from esmopt.parts.learned.kernel import LearnedKernel
    from esmopt.parts.losses import Hinge, LossTerm, SquaredHinge
    from esmopt.parts.norms import FrobeniusNorm, NormTerm, NuclearNorm, SpectralNorm
    from esmopt.parts.shapes import Ball, Bounded, Diagonal, Shape
    from esmopt.parts.sizes import BoxSize, LogDet, NegativeTrace, SizeTerm
    from esmopt.solution import Iteration, Solution, Status
    from esmopt.solvers import (
        BundleSolver,
        DirectSolver,
        GaussSeidelSolver,
        GlobalSolver,
        SmoothSolver,
        Solver,
        variants,
    )
    from esmopt.tabular import ESMClassifier, ESMClassifierCV

__version__ = "0.1.0"

# It comes first, or Python would load a moved package's modules again under their earlier names.
sys.meta_path.insert(0, MovedModules())

__all__ = [
    "Auto",
    "Ball",
    "Bounded",
    "BoxSize",
    "BundleSolver",
    "CenteredFormulation",
    "CompactFormulation",
    "ConvexFormulation",
    "Diagonal",
    "DirectSolver",
    "ESMClassifier",
    "ESMClassifierCV",
    "Ellipsoid",
    "Formulation",
    "FrobeniusNorm",
    "GaussSeidelSolver",
    "GlobalSolver",
    "Hinge",
    "Iteration",
    "Kernel",
    "LearnedKernel",
    "LinearKernel",
    "LogDet",
    "LossTerm",
    "MidpointFormulation",
    "NegativeTrace",
    "NormTerm",
    "NuclearNorm",
    "PolynomialKernel",
    "PrecomputedKernel",
    "RBFKernel",
    "RejectingClassifier",
    "Shape",
    "SizeTerm",
    "SmoothSolver",
    "Solution",
    "Solver",
    "SpectralNorm",
    "SquaredHinge",
    "Status",
    "Variant",
    "VariantClassifier",
    "check_part",
    "compare",
    "load",
    "save",
    "summarize",
    "validate",
    "variants",
    "write_certificate",
    "write_program",
]

_SUBMODULES = ("datasets", "errors", "experiments", "metrics", "plotting")
# Solvers come first, so that every part is registered before any is used.
_HOMES = (
    "solvers",
    "formulations",
    "parts.sizes",
    "parts.losses",
    "parts.norms",
    "parts.kernels",
    "parts.shapes",
    "solution",
    "geometry.ellipsoid",
    "estimators",
    "experiments",
    "experiments.part_checks",
    "io",
    "certificates",
)
_TABULAR = ("ESMClassifier", "ESMClassifierCV")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once."""
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home in ("tabular",) if name in _TABULAR else _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
