"""Draw segments.png: the rule, for three points."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from esmopt import Auto, Formulation, datasets
from esmopt.plotting.display import COLORS, GREY

X, y = datasets.make_toy("blobs", 16)
solution = Formulation("logdet", c1=Auto(30), c2=Auto(30)).solve("smooth", X, y)
ellipse, angles = solution.ellipsoid, np.linspace(0, 2 * np.pi, 200)
outline = (
    ellipse.center
    + np.column_stack([np.cos(angles), np.sin(angles)]) * ellipse.axes @ ellipse.directions.T
)
points = {
    "positive": (3.5, 0.0),
    "inside: rejected": ellipse.center,
    "off to the side: rejected": (3.6, -2.8),
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharex=True, sharey=True, layout="constrained")
for ax, (answer, z) in zip(axes, points.items(), strict=True):
    ax.fill(*outline.T, facecolor=GREY, edgecolor="black", alpha=0.6)
    for x, label, crosses in zip(X, y, ellipse.crosses(z, X), strict=True):
        ax.plot(
            *zip(z, x, strict=True), "-" if crosses else ":", color=COLORS[label], linewidth=0.9
        )
    for label, name in enumerate(["negative rows", "positive rows"]):
        ax.scatter(*X[y == label].T, color=COLORS[label], s=18, label=name)
    ax.scatter(*z, color="black", marker="*", s=110, zorder=3)
    ax.set(
        title=f"r = {solution.separation([z])[0]:.2g}, {answer}",
        xticks=[],
        yticks=[],
        aspect="equal",
    )
axes[0].legend(loc="upper left", fontsize="small")
figure.supxlabel("A solid segment meets the ellipsoid. A dotted one misses it.", fontsize="medium")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
