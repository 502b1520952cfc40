"""The classifier against its peers, on unseen classes and on large data, and what its parts buy."""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import classes
import learned
import midpoint
import numpy as np
import pandas as pd
import text
from joblib import Parallel, delayed
from peers import (
    GRIDS,
    PEERS,
    careful_encoding,
    fit_trees,
    score,
    score_peer,
    score_trees,
    search_trees,
)
from sklearn.datasets import load_wine, make_classification
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import RepeatedStratifiedKFold, train_test_split
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils import resample
from timing import fastest

from esmopt import (
    ESMClassifier,
    ESMClassifierCV,
    Formulation,
    MidpointFormulation,
    compare,
    datasets,
    save,
    summarize,
)
from esmopt.errors import held_warnings
from esmopt.experiments.evaluation import make_splits
from esmopt.geometry.separation import Placement
from esmopt.tabular.ellipsoids import Ellipsoids

N_SPLITS = 3


def read(folder, name):
    X = pd.read_csv(Path(folder, "tables", f"{name}.csv"))
    return X, pd.factorize(X.pop("label"), sort=True)[0]


def table_splits(folder, seeds=range(N_SPLITS)):
    """Half the rows, at most 2,000, for training, and at most 3,000 for testing."""
    names = sorted({path.stem for path in Path(folder, "tables").glob("*.csv")} - {"peers"})
    for seed in seeds:
        for name in names:
            X, y = read(folder, name)
            sizes = {"train_size": min(len(y) // 2, 2000), "test_size": min(len(y) // 2, 3000)}
            X, Z, y, labels = train_test_split(X, y, stratify=y, random_state=seed, **sizes)
            yield name, seed, (X, y, Z, labels)


def messy_splits(folder):
    """Each messy table with its own split."""
    for path in sorted(Path(folder, "messy").glob("*.csv.gz")):
        X = pd.read_csv(path)
        y, is_train = (
            pd.factorize(X.pop("label"), sort=True)[0],
            X.pop("part").eq("train").to_numpy(),
        )
        yield path.name.partition(".")[0], 0, (X[is_train], y[is_train], X[~is_train], y[~is_train])


def useless_columns(seeds):
    """500 rows of 300 normal columns, of which three decide the class."""
    for seed in seeds:
        X = np.random.default_rng(seed).normal(size=(2500, 300))
        y = ((X[:, 10] > 0) & (X[:, 100] > 0) | (X[:, 200] > 1)).astype(int)
        yield "3 of 300", seed, (pd.DataFrame(X[:500]), y[:500], pd.DataFrame(X[500:]), y[500:])


def esm(kind=ESMClassifier, **params):
    return partial(score, kind(**params).fit)


def with_linear_head(*split):
    """Calibrate the difference of each two class scores as it is, in place of its clearance."""

    def place(self, mapped):
        negative, positive = np.triu_indices(mapped.shape[1], 1)
        differences = mapped[:, positive] - mapped[:, negative]
        return Placement(np.sign(differences), 2 * differences, np.ones_like(differences))

    original, Ellipsoids.place = Ellipsoids.place, place
    try:
        return esm()(*split)
    finally:
        Ellipsoids.place = original


def with_careful_encoding(*split):
    return score(make_pipeline(careful_encoding(), ESMClassifier()).fit, *split)


def report(models, splits, jobs, by_set=False):
    cases = [(m, *split) for split in splits for m in models]
    rows = Parallel(jobs)(delayed(models[m])(*split) for m, _, _, split in cases)
    index = pd.MultiIndex.from_tuples([case[:3] for case in cases], names=["model", "set", "split"])
    table = pd.DataFrame(rows, index)
    by_split = table.groupby(["model", "split"], sort=False)[["error", "aurc"]].mean()
    summary = by_split.groupby("model", sort=False).agg(["mean", "std"])
    summary["seconds"] = np.exp(np.log(table["seconds"]).groupby("model").mean())
    print(summary.round(4).to_string(), flush=True)
    if by_set:
        print(table.pivot_table("error", "set", "model", sort=False).round(3).to_string())


def tables(folder, jobs):
    models = {"ESMClassifier()": esm()} | {name: partial(score_peer, name) for name in PEERS}
    report(models, table_splits(folder), jobs, by_set=True)


def messy(folder, jobs):
    models = {"ESMClassifier()": esm()} | {n: partial(score_trees, fit_trees, n) for n in GRIDS}
    report(models, messy_splits(folder), jobs, by_set=True)
    report(models, useless_columns(range(5)), jobs)


def learned_kernel(folder, jobs):
    """The messy tables are cut to 2,000 training rows, since a proof costs the rows' square."""
    print(*next(learned.against_default(folder)), sep=" | ", flush=True)
    models = {
        "ESMClassifier()": esm(),
        "one ellipsoid": partial(score, learned.proven().fit),
        "CatBoost": partial(score_trees, fit_trees, "CatBoost"),
    }
    cut = (
        (
            name,
            seed,
            (
                *resample(
                    X, y, replace=False, n_samples=min(len(y), 2000), random_state=0, stratify=y
                ),
                Z,
                labels,
            ),
        )
        for name, seed, (X, y, Z, labels) in messy_splits(folder)
    )
    report(models, cut, jobs, by_set=True)


def many_classes(folder, jobs):
    for row in classes.against_tuned_svc(folder):
        print(" | ".join(row), flush=True)


def texts(folder, jobs):
    for row in text.against_tuned_svc(folder):
        print(" | ".join(row), flush=True)


def searched(folder, jobs):
    models = {f"{name}, searched": partial(score_trees, search_trees, name) for name in GRIDS}
    report(models, messy_splits(folder), jobs, by_set=True)


def parts(folder, jobs):
    models = {
        "ESMClassifier()": esm(),
        "linear head": with_linear_head,
        "metric_power=0": esm(metric_power=0),
        "careful encoding": with_careful_encoding,
        "ESMClassifierCV()": esm(ESMClassifierCV),
    }
    report(models, table_splits(folder), jobs)


def paper_splits(folder, n_splits=N_SPLITS, seed=0):
    for name in datasets.NAMES:
        splits = make_splits(*datasets.load(name, folder), n_splits, None, seed)
        yield from ((name, n, (*train[:2], *test[:2])) for n, (train, test) in enumerate(splits))


def paper(folder, jobs):
    report({"ESMClassifier()": esm()}, paper_splits(folder), jobs)


def unseen_draws(folder, seeds):
    """Train on four random classes from 1,200 rows, and test on all classes."""
    for name in ("letter", "optdigits", "segment", "texture"):
        X, y = read(folder, name)
        for seed in seeds:
            rng = np.random.default_rng(seed)
            is_known = np.isin(y, rng.choice(y.max() + 1, 4, replace=False))
            train, test = np.split(rng.permutation(len(y))[:3200], [1200])
            train = train[is_known[train]]
            yield name, seed, (X.iloc[train], y[train], X.iloc[test], ~is_known[test])


def score_unseen(X, y, Z, is_new):
    model = ESMClassifier(outlier_rate=0.02).fit(X, y)
    with held_warnings():
        scale, reasons = StandardScaler().fit(X).transform, model.reject_reason(Z)
    nearest = NearestNeighbors(n_neighbors=1).fit(scale(X)).kneighbors(scale(Z))
    return {
        "novelty AUROC": roc_auc_score(is_new, model.novelty(Z)),
        "nearest-row AUROC": roc_auc_score(is_new, nearest[0]),
        "unseen: outliers": np.mean(reasons[is_new] == "outlier"),
        "unseen: rejected": np.mean(reasons[is_new] != ""),
        "known: outliers": np.mean(reasons[~is_new] == "outlier"),
    }


def unseen(folder, jobs):
    rows = [{"set": name} | score_unseen(*draw) for name, _, draw in unseen_draws(folder, range(5))]
    table = pd.DataFrame(rows).groupby("set").mean()
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


def against_svc(svc, *split):
    model = ESMClassifier()
    print("ESMClassifier()", score(model.fit, *split), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        save(model, path := Path(folder, "model.esm"))
        (one,) = fastest(lambda: model.predict_or_reject(split[2][:1]), repeats=20)
        print(f"{path.stat().st_size / 1e6:.1f} MB; one row in {1000 * one:.1f} ms", flush=True)
    print(svc, score(make_pipeline(StandardScaler(), svc).fit, *split), flush=True)


def letter(folder, jobs):
    X, y = read(folder, "letter")
    X, Z, y, labels = train_test_split(
        X.to_numpy(), y, train_size=16_000, stratify=y, random_state=0
    )
    against_svc(SVC(C=10, probability=True), X, y, Z, labels)


def hard(folder, jobs):
    X, y = make_classification(120_000, 20, n_informative=10, flip_y=0.1, random_state=0)
    against_svc(SVC(), X[:100_000], y[:100_000], X[100_000:], y[100_000:])


def wine(folder, jobs):
    """The README's first variant, beside an SVM. A score of exactly 0 counts as half right."""
    X, cultivar = load_wine(return_X_y=True)
    y, rows = cultivar == 1, []
    for train, test in RepeatedStratifiedKFold(n_splits=5, n_repeats=2, random_state=0).split(X, y):
        paper = Formulation("box").solve("bundle", X[train], y[train])
        kernel = MidpointFormulation(kernel="rbf").solve("smooth", X[train], y[train])
        svc = make_pipeline(StandardScaler(), SVC()).fit(X[train], y[train])
        scores = {
            "the paper's model, by r": paper.separation(X[test]),
            "the paper's model, by clearance": paper.clearance(X[test]),
            "the kernel ESM, by clearance": kernel.clearance(X[test]),
            "SVC": svc.decision_function(X[test]),
        }
        signs = np.where(y[test], 1, -1)
        rows.append({name: np.mean(1 + np.sign(s) * signs) / 2 for name, s in scores.items()})
    print(pd.DataFrame(rows).mean().round(3).to_string())


def convex(folder, jobs):
    for row in (*midpoint.untuned(folder), *midpoint.against_tuned_svc(folder)):
        print(" | ".join(row), flush=True)


def factors(folder, jobs):
    """The ablation notebook's comparison, on at most 400 rows of each of the paper's sets."""
    sets = {}
    for name in datasets.NAMES:
        X, y = datasets.load(name, folder)
        sets[name] = resample(X, y, replace=False, n_samples=min(len(y), 400), random_state=0)
    grid = {
        "formulation__size": ["trace", "logdet", "box"],
        "formulation__shape": [None, "ball"],
        "formulation__kernel": [None, "rbf"],
    }
    svm = make_pipeline(StandardScaler(), SVC())
    table = compare(
        datasets=sets,
        variants={"ESM": MidpointFormulation().solve("smooth"), "SVM": svm},
        param_grid=grid,
        tune=["auto", {"svc__C": [0.1, 1, 10, 100], "svc__gamma": [0.003, 0.01, 0.03, 0.1]}],
        rule="clearance",
        splits=2,
        n_jobs=jobs,
    )
    arms = table.fillna(dict.fromkeys(grid, "none")).groupby(["variant", *grid], sort=False)
    print(arms[["accuracy", "aurc", "cpu_seconds"]].mean().round(3).to_string())
    print(table["status"].value_counts().to_string())
    for key in (None, *grid):
        print(summarize(table, "aurc", by=key))


_GROUPS = tables, messy, searched, parts, paper, unseen, letter, hard, wine, convex, factors
GROUPS = {group.__name__: group for group in _GROUPS}
GROUPS |= {"classes": many_classes, "learned": learned_kernel, "text": texts}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that holds paper/, tables/ and messy/")
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (all)")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    # Compiling, and loading what was compiled, must not count toward the first fit.
    ESMClassifier().fit(*datasets.make_toy(n_samples=700))
    for name in arguments.groups or GROUPS:
        print(f"\n## {name}", flush=True)
        GROUPS[name](arguments.data, arguments.jobs)


if __name__ == "__main__":
    main()
