"""Solvers, one to a file."""

from esmopt.solvers.base import Outcome, Run, Solver, variants
from esmopt.solvers.bundle import BundleSolver
from esmopt.solvers.direct import DirectSolver
from esmopt.solvers.gauss_seidel import GaussSeidelSolver
from esmopt.solvers.global_search import GlobalSolver
from esmopt.solvers.smooth import SmoothSolver

__all__ = [
    "BundleSolver",
    "DirectSolver",
    "GaussSeidelSolver",
    "GlobalSolver",
    "Outcome",
    "Run",
    "SmoothSolver",
    "Solver",
    "variants",
]
