"""One proven ellipsoid on the learned kernel, beside `ESMClassifier()`, whose kernel it is."""

from functools import partial
from pathlib import Path

import pandas as pd
from classes import scores
from midpoint import SEED
from sklearn.datasets import make_blobs
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits
from timing import timed

from esmopt import ESMClassifier, MidpointFormulation
from esmopt.errors import held_warnings


def proven():
    return ESMClassifier(MidpointFormulation(kernel="learned", norm="nuclear"))


def splits(folder, seed):
    """60% of the rows, at most 1,200, for training, and at most 3,000 for testing."""
    for path in sorted(Path(folder, "tables").glob("*.csv")):
        if "label" in (X := pd.read_csv(path)):
            y = pd.factorize(X.pop("label"), sort=True)[0]
            size = min(1200, int(0.6 * len(y)))
            X, Z, y, labels = train_test_split(X, y, train_size=size, stratify=y, random_state=seed)
            yield path.stem, X, y, Z[:3000], labels[:3000]


@threadpool_limits.wrap(1)
def table(folder, seed=SEED):
    rows = []
    with held_warnings():
        for model in (ESMClassifier(), proven()):
            model.fit(*make_blobs(600, centers=3, random_state=0))
        for name, X, y, Z, labels in splits(folder, seed):
            theirs, default = timed(partial(ESMClassifier().fit, X, y))
            ours, model = timed(partial(proven().fit, X, y))
            final = model.solutions_[0]
            both = *scores(default, Z, labels), theirs, *scores(model, Z, labels), ours
            rows.append((name, *both, final.seconds, final.gap, final.n_iter))
    columns = ["set", "default_error", "default_aurc", "default_seconds", "error", "aurc"]
    return pd.DataFrame(rows, columns=[*columns, "seconds", "final", "gap", "steps"]).set_index(
        "set"
    )


def against_default(folder):
    found = table(folder)
    mean = found.mean()
    short = ", ".join(f"{name} ({gap:.2%})" for name, gap in found["gap"].items() if gap > 1e-3)
    yield (
        f"the learned kernel on {len(found)} tidy tables, up to 1,200 rows",
        f"error {mean['error']:.4f}, AURC {mean['aurc']:.4f}, {mean['seconds']:.2f} s; "
        f"`ESMClassifier()` {mean['default_error']:.4f}, {mean['default_aurc']:.4f}, "
        f"{mean['default_seconds']:.2f} s",
        f"{mean['seconds'] / mean['default_seconds']:.1f}× the time; unproven: {short or 'none'}",
    )
