"""The last part of the demo: the kernel ellipsoid beside a tuned SVM."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from esmopt._support.compiling import clock
from esmopt.experiments.evaluation import make_splits
from esmopt.formulations import MidpointFormulation
from esmopt.parts.kernels import RBFKernel
from esmopt.parts.norms import NuclearNorm
from esmopt.tabular import ESMClassifierCV

KERNEL_DEMO = (
    "The convex ESM with an RBF kernel beside an SVM, on all 30 columns of breast cancer.\n"
    "Each is tuned by cross-validation on 284 rows, and scored on the other 285."
)


def kernel_demo() -> str:
    """Return the held-out error of both, and the ellipsoid's proven gap."""
    X, y = load_breast_cancer(return_X_y=True)
    split = make_splits(X, y, 1, None, 0)[0]
    grid = {"svc__C": np.logspace(-1, 3, 5), "svc__gamma": np.array([0.1, 0.4, 1.6]) / X.shape[1]}
    esm = ESMClassifierCV(MidpointFormulation(kernel=RBFKernel(), norm=NuclearNorm()))
    svm = GridSearchCV(make_pipeline(StandardScaler(), SVC()), grid, cv=3)
    rows = []
    for name, model in (("kernel ellipsoid", esm), ("tuned SVC", svm)):
        began = clock()
        model.fit(split.X_train, split.y_train)
        seconds = clock() - began
        error = np.mean(model.predict(split.X_test) != split.y_test)
        gap = f"{esm.solutions_[0].gap:.3%}" if model is esm else "-"
        rows.append((name, f"{error:.3f}", gap, f"{seconds:.2f}"))
    table = pd.DataFrame(rows, columns=["model", "held-out error", "proven gap", "seconds"])
    return table.to_string(index=False)
