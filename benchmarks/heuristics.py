"""What each of the classifier's heuristics buys: the benchmarks with each switched off in turn.

No test row of accuracy.py's messy tables is used, and the other splits and draws have other seeds.
"""

import argparse
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
from accuracy import (
    esm,
    messy_splits,
    paper_splits,
    score_unseen,
    table_splits,
    unseen_draws,
    useless_columns,
)
from joblib import Parallel, delayed
from sklearn.datasets import make_blobs
from sklearn.model_selection import train_test_split

from esmopt import ESMClassifier
from esmopt.parts.learned import descent, learning, preparation, ranks, ridge, softening, tuning
from esmopt.selection import calibration
from esmopt.tabular import novelty, outliers
from esmopt.tabular.encoding import roles


def unlearned(part, gradient=tuning.Tuner.gradient):
    """Replace the gradient by one that leaves a part of the tuning plain."""

    def replaced(*arguments):
        error, whole = gradient(*arguments)
        return error, whole._replace(**{part: 0 * getattr(whole, part)})

    return tuning.Tuner, "gradient", replaced


# Each has the benchmarks that it bears on, and what to replace.
SWITCHES = {
    "nothing": ("messy tidy paper wide unseen odd", None),
    "scores for many levels": ("messy", (roles, "_MOST_FLAGS", 10**9)),
    "ranks": ("messy odd", (ranks, "find_flags", lambda X: np.ones(X.shape[1], bool))),
    "learned scales": ("messy wide", unlearned("scales")),
    "learned bends": ("messy tidy paper wide", unlearned("bends")),
    "learned turns": ("messy tidy paper wide", unlearned("turns")),
    "learned widths, mix and ridge": ("messy tidy", unlearned("overall")),
    "prior": ("paper wide", (descent, "_PRIORS", (0, 0, 0, 0))),
    "heavy tail of the prior": ("messy tidy paper wide", (descent, "_TAIL", np.inf)),
    "fading of the prior": ("messy tidy", (descent, "_SURE", np.inf)),
    "clumps of neighbours": ("messy tidy paper", (preparation, "_AROUND", 1)),
    "no error near the indicator": ("messy tidy paper wide", (ridge, "_NEAR_ENOUGH", 0)),
    "blend of patches": ("messy", (learning, "BLEND", 1)),
    "fences for wild values": ("messy odd", (softening, "_SLACK", np.inf)),
    "sharpening of many classes": ("tidy odd", (calibration, "_SHARPNESS_PRIOR", 1e-9)),
    "blend of neighbours": ("unseen", (novelty, "_LOYALTY", 1e6)),
    "step to the nearest row": ("unseen odd", (novelty, "_NEAREST", 0.0)),
    "whitening": ("unseen", (novelty, "_MAX_WHITENED", 0)),
    "local spacing": ("unseen", (outliers, "nearest_steps", lambda X, _: np.ones(len(X)))),
    "doubt": ("unseen", (novelty, "_DOUBT", 0.0)),
}


def splits(benchmark, folder):
    if benchmark == "messy":
        for _, _, (X, y, _, _) in messy_splits(folder):
            X, Z, y, labels = train_test_split(X, y, test_size=0.3, stratify=y, random_state=5)
            yield X, y, Z, labels
        return
    drawn = {
        "tidy": table_splits(folder, [77]),
        "paper": paper_splits(folder, 8, 55),
        "wide": useless_columns(range(50, 54)),
        "unseen": unseen_draws(folder, range(100, 112)),
    }
    yield from (split for _, _, split in drawn[benchmark])


def odd_cases():
    """Return the share of wrong answers on four made-up tables, each with one difficulty."""
    shares = []
    for seed in range(5):
        rng, fit = np.random.default_rng(seed), ESMClassifier().fit
        X = rng.normal(size=(1200, 3))
        skewed, y = np.exp(3 * X), (X[:, 0] > 0) ^ (X[:, 1] > 0)
        errors = [1 - fit(skewed[:600], y[:600]).score(skewed[600:], y[600:])]
        wild = np.vstack([[1e6, 0, 0], X[:400]])
        errors += [
            np.mean(
                fit(wild, wild[:, 1] > 0).reject_reason(X[400:] + np.array([20, 0, 0])) != "outlier"
            )
        ]
        y = X[:, 2] > 0
        apart = X[:, :2] + np.outer(y - 0.5, [20, 0])
        errors += [np.mean(fit(apart[:300], y[:300]).reject_reason(X[300:, :2] / 2) != "outlier")]
        X, y = make_blobs(600, 10, centers=20, random_state=seed)
        shares.append([*errors, fit(X[:160], y[:160]).reject(X[160:]).mean()])
    return "skewed {:.3f}, wild {:.2f}, hole {:.2f}, small classes {:.2f}".format(
        *np.mean(shares, 0)
    )


def measure(name, benchmark, folder):
    warnings.simplefilter("ignore")
    switch, run = SWITCHES[name][1], score_unseen if benchmark == "unseen" else esm()
    with patch.object(*switch) if switch else nullcontext():
        if benchmark == "odd":
            return {"without": name, "on": benchmark, "scores": odd_cases()}
        means = pd.DataFrame([run(*split) for split in splits(benchmark, folder)]).mean()
    shown = ["novelty AUROC", "unseen: rejected"] if benchmark == "unseen" else ["error", "aurc"]
    return {"without": name, "on": benchmark, "scores": "{:.4f}, {:.4f}".format(*means[shown])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that holds tables/ and messy/")
    parser.add_argument(
        "only", nargs="*", help="any of messy, tidy, paper, wide, unseen, odd (all)"
    )
    folder, only = vars(parser.parse_args()).values()
    runs = [(name, on, folder) for name, (which, _) in SWITCHES.items() for on in which.split()]
    table = pd.DataFrame(
        Parallel(-1)(delayed(measure)(*run) for run in runs if run[1] in only or not only)
    )
    print(table.pivot(index="without", columns="on", values="scores").fillna("").to_string())
