"""Plots, as scikit-learn-style displays. Build one with ``from_*``, and redraw it with ``plot``."""

from esmopt.plotting.borders import plot_borders
from esmopt.plotting.convergence import ConvergenceDisplay
from esmopt.plotting.paths import PathDisplay
from esmopt.plotting.profiles import PerformanceProfileDisplay
from esmopt.plotting.projection import ProjectionDisplay
from esmopt.plotting.ranks import CriticalDifferenceDisplay
from esmopt.plotting.regions import RegionsDisplay
from esmopt.plotting.scores import RatesDisplay, RiskCoverageDisplay

__all__ = [
    "ConvergenceDisplay",
    "CriticalDifferenceDisplay",
    "PathDisplay",
    "PerformanceProfileDisplay",
    "ProjectionDisplay",
    "RatesDisplay",
    "RegionsDisplay",
    "RiskCoverageDisplay",
    "plot_borders",
]
