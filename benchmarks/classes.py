"""One ellipsoid between many classes, beside the grid search of an SVC."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from midpoint import SEEDS, search_svc
from peers import careful_encoding
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits
from timing import timed

from esmopt import ESMClassifierCV, MidpointFormulation, RejectingClassifier, metrics
from esmopt.errors import held_warnings


def many_class_sets(folder):
    for path in sorted(Path(folder, "tables").glob("*.csv")):
        if "label" in (X := pd.read_csv(path)) and X["label"].nunique() > 2:
            yield path.stem, X.drop(columns="label"), X["label"]
    for load in (datasets.load_digits, datasets.load_wine, datasets.load_iris):
        yield load.__name__.removeprefix("load_"), *load(return_X_y=True, as_frame=True)


def splits(folder, n_rows, seed):
    """60% of the rows, at most `n_rows`, for training, and at most 2,000 for testing."""
    for name, X, y in many_class_sets(folder):
        size, y = min(n_rows, int(0.6 * len(y))), pd.factorize(y, sort=True)[0]
        X, Z, y, labels = train_test_split(X, y, train_size=size, stratify=y, random_state=seed)
        encode = careful_encoding().fit(X).transform
        yield name, encode(X), y, encode(Z[:2000]), labels[:2000]


def scores(model, Z, labels):
    answers = model.predict(Z)
    return np.mean(answers != labels), metrics.aurc(labels, answers, model.predict_proba(Z).max(1))


def kernel_esm():
    return ESMClassifierCV(MidpointFormulation(kernel="rbf", norm="nuclear"), multi_class="auto")


@threadpool_limits.wrap(1)
def table(folder, n_rows, seed):
    """The SVC's error is that of its votes. Its calibration, for the AURC, is not timed."""
    rows = []
    with held_warnings():
        kernel_esm().fit(*datasets.make_blobs(600, centers=3, random_state=0))
        for name, X, y, Z, labels in splits(folder, n_rows, seed):
            own, new = map(StandardScaler().fit(X).transform, (X, Z))
            theirs, svc = timed(partial(search_svc, own, y))
            area = scores(RejectingClassifier(svc).fit(own, y), new, labels)[1]
            of_svc = np.mean(svc.predict(new) != labels), area, theirs
            ours, model = timed(partial(kernel_esm().fit, X, y))
            final = model.solutions_[0]
            tried = len(model.cv_results_["params"]), model.best_params_["formulation__stiffness"]
            rows.append(
                (
                    name,
                    y.max() + 1,
                    *of_svc,
                    *scores(model, Z, labels),
                    ours,
                    final.seconds,
                    final.gap,
                    *tried,
                )
            )
    columns = ["set", "classes", "svc_error", "svc_aurc", "svc_seconds", "error", "aurc", "seconds"]
    return pd.DataFrame(rows, columns=[*columns, "final", "gap", "tried", "stiffness"]).set_index(
        "set"
    )


def against_tuned_svc(folder):
    for n_rows in (1000, 200):
        every = pd.concat(table(folder, n_rows, seed) for seed in SEEDS)
        found = every.groupby("set").mean()
        mean, ratios = found.mean(), found["seconds"] / found["svc_seconds"]
        short = ", ".join(f"{name} ({gap:.2%})" for name, gap in every["gap"].items() if gap > 1e-3)
        yield (
            f"{len(found)} sets of 3 to 26 classes, up to {n_rows:,} rows",
            f"error {mean['error']:.4f}, AURC {mean['aurc']:.4f}, {mean['seconds']:.2f} s; the SVC "
            f"{mean['svc_error']:.4f}, {mean['svc_aurc']:.4f}, {mean['svc_seconds']:.2f} s",
            f"{mean['seconds'] / mean['svc_seconds']:.1f}× the time, {ratios['letter']:.1f}× on "
            f"letter, at most {ratios.max():.1f}× ({ratios.idxmax()}); unproven: {short or 'none'}",
        )
