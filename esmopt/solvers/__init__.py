"""The solvers. Each method has its own folder."""

from esmopt.formulations.step import SStep
from esmopt.solvers.alternating.algorithm import Step
from esmopt.solvers.alternating.bundle.solver import BundleSolver
from esmopt.solvers.alternating.gauss_seidel import GaussSeidelSolver
from esmopt.solvers.alternating.loop import AlternatingSolver
from esmopt.solvers.base import Solver, variants
from esmopt.solvers.certified.solver import GlobalSolver
from esmopt.solvers.conic.direct import DirectSolver
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run
from esmopt.solvers.smooth.solver import SmoothSolver

__all__ = [
    "AlternatingSolver",
    "BundleSolver",
    "DirectSolver",
    "GaussSeidelSolver",
    "GlobalSolver",
    "Outcome",
    "Run",
    "SStep",
    "SmoothSolver",
    "Solver",
    "Step",
    "variants",
]
