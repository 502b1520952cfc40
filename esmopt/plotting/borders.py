"""The paper's border figures: ESM beside three kinds of SVM."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from esmopt._support.checks import check_points
from esmopt._support.docstrings import documented
from esmopt.errors import held_warnings
from esmopt.formulations import Auto, CompactFormulation
from esmopt.plotting.regions import RegionsDisplay
from esmopt.solution import Solution
from esmopt.solvers import BundleSolver


@documented()
def plot_borders(X: ArrayLike, y: ArrayLike, resolution: int = 200) -> Figure:
    """Draw the paper's figures of decision regions, for data with two columns and two classes.

    The first row of panels is the ESM at three values of c3. The others are the polynomial,
    Gaussian and sigmoid SVMs, at the paper's three settings each. The SVMs reject inside their
    margin. The columns of X are standardised first.

    Parameters
    ----------
    resolution : int
        The number of grid points along each axis.

    Returns
    -------
    Figure
    """
    points = scale(check_points(X, 2))
    panels: list[tuple[str, Any]] = []
    with held_warnings():
        for c3 in (0.01, 0.1, 0.5):
            formulation = CompactFormulation(c1=Auto(100), c2=Auto(10), c3=c3)
            panels.append((f"ESM, c3 = {c3}", formulation.solve(BundleSolver(), points, y)))
    for kernel, title, name, values in (
        ("poly", "Polynomial", "degree", (3, 5, 7)),
        ("rbf", "Gaussian", "gamma", (0.3, 0.5, 0.7)),
        ("sigmoid", "Sigmoid", "gamma", (1, 2, 3)),
    ):
        for value in values:
            svm = SVC(kernel=kernel, **{name: value}).fit(points, y)
            panels.append((f"{title} SVM, {name} = {value}", svm))
    figure, axes = plt.subplots(4, 3, figsize=(9, 10), layout="constrained")
    for ax, (title, model) in zip(axes.flat, panels, strict=True):
        margin = None if isinstance(model, Solution) else 1.0
        first = ax is axes[0, 0]
        RegionsDisplay.from_estimator(
            model, points, y, threshold=margin, resolution=resolution, legend=first, ax=ax
        )
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
    return figure
