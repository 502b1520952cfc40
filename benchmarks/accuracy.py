"""The classifier against SVC on the paper's 16 sets, and what each of its ingredients buys.

Usage: python benchmarks/accuracy.py DATA_FOLDER [CACHE_FOLDER]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from esmopt import Auto, CompactFormulation, ESMClassifier, ESMClassifierCV, compare, datasets
from esmopt.experiments.baselines import tuned_svc
from esmopt.experiments.evaluation import make_splits

N_SPLITS = 3
N_FAR = 200


class TunedSVC(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.best_estimator_ = tuned_svc(X, y)
        return self

    def predict(self, X):
        return self.best_estimator_.predict(X)


def without(**params):
    return ESMClassifier().set_params(**params)


MODELS = {
    "SVC()": make_pipeline(StandardScaler(), SVC()),
    "grid-tuned SVC": TunedSVC(),
    "ESMClassifier()": ESMClassifier(),
    "ESMClassifierCV()": ESMClassifierCV(),
    "r alone, no calibration": without(calibrate=False, outlier_margin=None),
    "linear kernel": without(kernel="linear"),
    "no cohesion": without(kernel="rbf", formulation__cohesion=0, formulation__c2=Auto(300)),
    "narrow smoothing": without(solver__smoothing=(0.01,)),
    "compact, calibrated": ESMClassifier(CompactFormulation()),
    "compact, r alone": ESMClassifier(CompactFormulation(), calibrate=False, outlier_margin=None),
}


def far_points(split, standardised, along_axis):
    """Points at ten times the RMS radius from the training mean."""
    X, y, rng = split.X_train, split.y_train, np.random.default_rng(0)
    scale = StandardScaler().fit(X).scale_ if standardised else 1.0
    rows = (X - X.mean(axis=0)) / scale
    axis = rows[y == 1].mean(axis=0) - rows[y == 0].mean(axis=0)
    directions = np.array([axis, -axis]) if along_axis else rng.normal(size=(N_FAR, X.shape[1]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return X.mean(axis=0) + 10 * np.sqrt((rows**2).sum(axis=1).mean()) * directions * scale


def outliers(name, split):
    warnings.simplefilter("ignore")
    models = {
        "with the gate": ESMClassifier(),
        "RBF ellipsoid alone": ESMClassifier(outlier_margin=None),
        "paper's rule alone": MODELS["compact, r alone"],
    }
    for label, model in models.items():
        model.fit(split.X_train, split.y_train)
        row = {"model": label, "dataset": name}
        for units in ("standardised", "raw"):
            for way in ("random", "class axis"):
                far = far_points(split, units == "standardised", way == "class axis")
                row[f"{way}, {units}"] = model.reject(far).mean()
        yield row | {"test rows": np.mean(model.reject_reason(split.X_test) == "outlier")}


def main(folder, cache=None):
    data = {name: datasets.load(name, folder) for name in datasets.NAMES}
    table = compare(datasets=data, variants=MODELS, splits=N_SPLITS, n_jobs=-1, cache=cache)
    print(table.query("status != 'fitted'")[["dataset", "variant", "reason"]].to_string())
    by_split = table.groupby(["variant", "split"], sort=False)[
        ["accuracy", "aurc", "seconds"]
    ].mean()
    print(by_split.groupby("variant", sort=False).agg(["mean", "std"]).round(4).to_string())
    headline = table[table["variant"].isin(list(MODELS)[:4])]
    for score in ("accuracy", "aurc"):
        print(headline.pivot_table(score, "dataset", "variant", sort=False).round(3).to_string())

    splits = {name: make_splits(X, y, 1, None, 0)[0] for name, (X, y) in data.items()}
    rows = Parallel(-1)(delayed(lambda *a: list(outliers(*a)))(*item) for item in splits.items())
    far = pd.DataFrame([row for part in rows for row in part]).set_index("dataset")
    print(far.groupby("model", sort=False).mean().round(3).to_string())
    print(
        "Most test rows called outliers:", far.query("model == 'with the gate'")["test rows"].max()
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
