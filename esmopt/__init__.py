"""The Ellipsoidal Separation Machine: an ellipsoid between two classes, and a way to abstain."""

from importlib.metadata import version

from esmopt import errors, metrics
from esmopt.estimators import ESMClassifier, ESMClassifierCV
from esmopt.experiments import compare, validate
from esmopt.formulations import (
    Auto,
    CenteredFormulation,
    CompactFormulation,
    ConvexFormulation,
    Formulation,
    Variant,
)
from esmopt.geometry.ellipsoid import Ellipsoid
from esmopt.sizes import BoxSize, LogDet, NegativeTrace, SizeTerm
from esmopt.solution import Iteration, Solution, Status
from esmopt.solvers import (
    BundleSolver,
    DirectSolver,
    GaussSeidelSolver,
    SmoothSolver,
    Solver,
    variants,
)

__version__ = version("esmopt")

__all__ = [
    "Auto",
    "BoxSize",
    "BundleSolver",
    "CenteredFormulation",
    "CompactFormulation",
    "ConvexFormulation",
    "DirectSolver",
    "ESMClassifier",
    "ESMClassifierCV",
    "Ellipsoid",
    "Formulation",
    "GaussSeidelSolver",
    "Iteration",
    "LogDet",
    "NegativeTrace",
    "SizeTerm",
    "SmoothSolver",
    "Solution",
    "Solver",
    "Status",
    "Variant",
    "compare",
    "errors",
    "metrics",
    "validate",
    "variants",
]
