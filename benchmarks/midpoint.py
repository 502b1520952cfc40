"""The midpoint formulation: its proof, its accuracy beside an SVM's, and its use as a start."""

import statistics
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from certified import clouds
from peers import careful_encoding
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits
from timing import fastest, in_new_process, timed

from esmopt import (
    Auto,
    ESMClassifier,
    ESMClassifierCV,
    Formulation,
    Hinge,
    MidpointFormulation,
    SquaredHinge,
    datasets,
    metrics,
)
from esmopt.errors import held_warnings
from esmopt.solvers.smooth import local

SEED, SEEDS = 0, (0, 5, 6)
"""The reported split, and those of the tuned kernel ESM. Defaults were chosen on seeds 1 to 4."""

NORMS, UNSCALED = ("nuclear", "frobenius"), "SVC, one-hot unscaled"


def two_class_sets(folder):
    for name in datasets.NAMES:
        yield name, *datasets.load(name, folder)
    for path in sorted(Path(folder, "tables").glob("*.csv")):
        if "label" in (X := pd.read_csv(path)) and X["label"].nunique() == 2:
            yield path.stem, X.drop(columns="label"), X["label"]


def splits(folder, n_rows=400, at_least=0, seed=SEED):
    """60% of the rows, at most `n_rows`, for training, and at most 2,000 for testing."""
    for name, X, y in two_class_sets(folder):
        if (size := min(n_rows, int(0.6 * len(y)))) >= at_least:
            y = pd.factorize(y, sort=True)[0]
            X, Z, y, labels = train_test_split(X, y, train_size=size, stratify=y, random_state=seed)
            encode = careful_encoding().fit(X).transform
            yield name, encode(X), y, encode(Z[:2000]), labels[:2000]


def search_svc(X, y):
    grid = {"C": np.logspace(-1, 3, 5), "gamma": np.array([0.1, 1, 3]) / X.var(axis=0).sum()}
    return GridSearchCV(SVC(), grid, cv=3).fit(X, y).best_estimator_


def scores(model, Z, labels):
    share = model.predict_proba(Z)[:, 1]
    curve = metrics.risk_coverage_curve(labels, (share > 0.5).astype(int), np.abs(share - 0.5))
    return curve.risk[-1], curve.area


def kernel_esm(norm):
    return ESMClassifierCV(MidpointFormulation(kernel="rbf", norm=norm))


def tuned(folder, n_rows, at_least, seed):
    """The SVC gets the ESM's columns, all standardised, and also one-hot columns left as 0 or 1."""
    rows = []
    with held_warnings():
        for norm in NORMS:
            kernel_esm(norm).fit(*datasets.make_toy("moons", 600))
        for name, X, y, Z, labels in splits(folder, n_rows, at_least, seed):
            for model, scaler in (("SVC", StandardScaler()), (UNSCALED, FunctionTransformer())):
                own, new = scaler.fit_transform(X), scaler.transform(Z)
                seconds, svc = timed(partial(search_svc, own, y))
                platt = CalibratedClassifierCV(svc, cv=3, ensemble=False).fit(own, y)
                rows.append((model, name, *scores(platt, new, labels), seconds))
            for norm in NORMS:
                seconds, search = timed(partial(kernel_esm(norm).fit, X, y))
                final = search.solutions_[0]
                proof = final.seconds, final.stop == "converged" and final.gap <= 1e-3
                rows.append((norm, name, *scores(search, Z, labels), seconds, *proof))
            seconds, default = timed(partial(ESMClassifier().fit, X, y))
            rows.append(("ESMClassifier()", name, *scores(default, Z, labels), seconds))
    columns = ["model", "set", "error", "aurc", "seconds", "final", "proven"]
    return pd.DataFrame(rows, columns=columns).set_index(["model", "set"]).astype(float)


@threadpool_limits.wrap(1)
def against_tuned_svc(folder):
    for n_rows, at_least in ((400, 0), (2000, 1900)):
        every = pd.concat(tuned(folder, n_rows, at_least, seed) for seed in SEEDS)
        table = every.groupby(level=["model", "set"], sort=False).mean()
        svc = table.loc["SVC"]
        for model in table.index.unique("model"):
            own, label = table.loc[model], f"{len(svc)} sets of up to {n_rows} rows, {model}"
            mean, wins = own.mean(), np.sign(svc - own)
            yield (
                label,
                f"error {mean['error']:.4f}, AURC {mean['aurc']:.4f}, {mean['seconds']:.2f} s",
                f"{mean['seconds'] / svc['seconds'].mean():.1f}× the SVC's time; "
                + ", ".join(
                    f"{score} lower on {sum(wins[score] > 0)} and higher on {sum(wins[score] < 0)}"
                    for score in ("error", "aurc")
                ),
            )
            if model in NORMS:
                own = every.sort_index().loc[model]
                yield (
                    f"{label}: the final fit",
                    f"median {own['final'].median():.2f} s, longest {own['final'].max():.2f} s",
                    f"{own['proven'].sum():.0f} of {len(own)} proven",
                )


def untuned(folder):
    for kernel, svc in (("rbf", SVC()), (None, SVC(kernel="linear"))):
        variants = [MidpointFormulation(kernel=kernel, norm=norm).solve("smooth") for norm in NORMS]
        errors = []
        for _, X, y, Z, labels in splits(folder):
            with held_warnings():
                answers = [variant.fit(X, y).clearance(Z) > 0 for variant in variants]
            errors.append([np.mean(own != labels) for own in (*answers, svc.fit(X, y).predict(Z))])
        nuclear, frobenius, theirs = np.mean(errors, axis=0)
        yield (
            f"defaults by clearance, kernel={kernel}",
            f"error {nuclear:.4f} nuclear, {frobenius:.4f} Frobenius",
            f"{svc} {theirs:.4f}",
        )


@threadpool_limits.wrap(1)
def proofs(folder):
    cases = {
        "RBF, up to 400 rows": [("rbf", X, y) for _, X, y, _, _ in splits(folder)],
        "RBF, 1,000 rows": [("rbf", X, y) for _, X, y, _, _ in splits(folder, 1000, 1000)][:4],
        "no kernel, up to 400 rows": [(None, X, y) for _, X, y, _, _ in splits(folder)],
        **{f"no kernel, all of {n}": [(None, *datasets.load(n, folder))] for n in ("a1a", "w1a")},
    }
    with held_warnings():
        for label, own in cases.items():
            runs = [
                timed(lambda k=k, X=X, y=y: MidpointFormulation(kernel=k).solve("smooth", X, y))
                for k, X, y in own
            ]
            seconds = [spent for spent, _ in runs]
            yield (
                f"a proof at the default weights, {label}",
                f"median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s",
                f"{sum(s.stop == 'converged' and s.gap <= 1e-3 for _, s in runs)} of {len(runs)}",
            )


@threadpool_limits.wrap(1)
def losses(_):
    X, y = clouds(np.random.default_rng(0), 4000, 20)
    matrix = np.eye(21) / 10
    problems = [Formulation(loss=loss).bind(X, y) for loss in (Hinge(), SquaredHinge(margin=0.5))]
    hinge, squared = fastest(*(lambda p=p: p.evaluate(matrix, 0.1) for p in problems), repeats=9)
    yield (
        "the pair loop, squared hinge with a margin",
        f"{squared:.3f} s",
        f"{squared / hinge:.2f}×",
    )


def many_rows(_):
    setup = (
        "from certified import *\nfrom esmopt import *\nfrom sklearn.svm import SVC\nimport time\n"
        "X, y = clouds(np.random.default_rng(0), 120_000, 20)\n"
        "X, y, Z, labels, began = X[:100_000], y[:100_000], X[100_000:], y[100_000:], time.time()\n"
    )
    for label, answers in {
        "no kernel": "MidpointFormulation().solve('smooth', X, y).clearance(Z) > 0",
        "RBF": "MidpointFormulation(kernel='rbf').solve('smooth', X, y).clearance(Z) > 0",
        "`SVC()`": "SVC(cache_size=1000).fit(X, y).predict(Z)",
    }.items():
        code = f"{setup}result = np.mean(({answers}) == labels), time.time() - began"
        (accuracy, seconds), peak = in_new_process(code, OMP_NUM_THREADS="1")
        yield (
            f"100,000 rows, {label}",
            f"{seconds:.0f} s, {peak:.1f} GB",
            f"accuracy {accuracy:.3f}",
        )


def as_a_start(folder):
    changes, seconds = [], np.zeros(2)
    with held_warnings():
        for _, X, y, _, _ in splits(folder, 120):
            for size, stiffness in (("trace", 30), ("logdet", 3), ("trace", 3000), ("box", 300)):
                compact = Formulation(size, cohesion=Auto(), stiffness=stiffness)
                if X.shape[1] > 40:
                    continue
                solve = partial(timed, partial(compact.solve, "smooth", X, y))
                with patch.object(local, "midpoint_start", lambda *_: None):
                    without, plain = solve()
                spent, both = solve()
                seconds += without, spent
                # The constant form's objective, c3 / 2 − 1, is exactly 0 at some default weights.
                scale = max(abs(plain.objective), abs(both.objective)) or 1.0
                changes.append((both.objective - plain.objective) / scale)
    lower, higher = (sum(sign * change > 0.01 for change in changes) for sign in (-1, 1))
    yield (
        f"the midpoint optimum as a further start, on {len(changes)} problems with cohesion",
        f"{seconds[1] / seconds[0]:.1f}× the time; {min(changes):.1%} to {max(changes):+.1%}",
        f"over 1% lower on {lower}, over 1% higher on {higher}",
    )
