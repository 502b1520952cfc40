"""Draw kernel.png: the curved border of a kernel ellipsoid, and the region that it rejects."""

from pathlib import Path

import matplotlib.pyplot as plt

from esmopt import MidpointFormulation, datasets
from esmopt.plotting import RegionsDisplay

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, name in zip(axes, ["moons", "circles"], strict=True):
    X, y = datasets.make_toy(name, 200)
    solution = MidpointFormulation(kernel="rbf").solve("smooth", X, y)
    RegionsDisplay.from_estimator(solution, X, y, padding=0.15, legend=name == "circles", ax=ax)
    title = f"{name}: proven within {solution.gap:.2%}"
    ax.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
