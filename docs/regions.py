"""Draw regions.png, the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

from esmopt import Auto, ESMClassifier, Formulation, datasets
from esmopt.plotting import RegionsDisplay

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
X, y = datasets.make_toy("blobs")
solution = Formulation("logdet", c1=Auto(10), c2=Auto(10)).solve("bundle", X, y)
RegionsDisplay.from_estimator(solution, X, y, resolution=500, ax=left)
left.set_title("The paper's rule")
X, y = datasets.make_toy("moons", 200)
RegionsDisplay.from_estimator(ESMClassifier().fit(X, y), X, y, padding=0.6, ax=right)
right.set_title("ESMClassifier()")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
