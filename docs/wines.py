"""Draw wines.png, the README's picture: one ellipsoid between three cultivars."""

from pathlib import Path

from sklearn.datasets import load_wine

from esmopt import MidpointFormulation
from esmopt.plotting import ProjectionDisplay

X, y = load_wine(return_X_y=True, as_frame=True)
solution = MidpointFormulation(kernel="rbf", norm="nuclear").solve("smooth", X[::2], y[::2])
display = ProjectionDisplay.from_estimator(solution, X[1::2], y[1::2])
display.figure_.set_size_inches(6.6, 4.8)
display.figure_.savefig(Path(__file__).with_suffix(".png"), dpi=100)
