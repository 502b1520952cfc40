"""L-BFGS on a factor of the matrix, with the hinges smoothed."""

from esmopt.solvers.smooth.solver import SmoothSolver
