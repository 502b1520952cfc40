"""Sparse text: the kernel ESM's search beside an SVC's, and its memory on hashed columns."""

import ast
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import scipy
import sklearn
from midpoint import SEED
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits
from timing import in_new_process, timed

from esmopt import ESMClassifierCV, MidpointFormulation
from esmopt.errors import held_warnings

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from texts import zipf_texts


def docstrings():
    """Paragraphs of the docstrings of three packages, labelled by their package."""
    texts = {}
    for label, package in enumerate((pandas, scipy, sklearn)):
        files = sorted(Path(package.__file__).parent.rglob("*.py"))
        for path in [path for path in files if "tests" not in path.parts][::3]:
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    first = (ast.get_docstring(node) or "").partition("\n\n")[0]
                    texts |= {first: label} if len(first.split()) >= 6 else {}
    return np.array(list(texts)), np.array(list(texts.values()))


def corpora(seed):
    yield "a Zipf law, 2 classes", *zipf_texts(2800, tilt=0.5, seed=seed)
    yield "a Zipf law, 4 classes", *zipf_texts(2800, (0.4, 0.3, 0.2, 0.1), seed=seed)
    texts, y = docstrings()
    yield "docstrings, 3 packages", texts, y
    yield "docstrings, SciPy or not", texts, y == 1


def kernel_esm(kernel="rbf"):
    formulation = MidpointFormulation(kernel=kernel, norm="nuclear", standardize=False)
    return ESMClassifierCV(formulation, multi_class="auto")


def search_svc(X, y):
    """The grid of the tables' benchmark. Rows of length 1 have a total variance of about 1."""
    return GridSearchCV(SVC(), {"C": np.logspace(-1, 3, 5), "gamma": [0.1, 1, 3]}, cv=3).fit(X, y)


@threadpool_limits.wrap(1)
def against_tuned_svc(_, seed=SEED):
    for name, texts, y in corpora(seed):
        old, new, y, labels = train_test_split(texts, y, train_size=800, random_state=seed)
        words = TfidfVectorizer(ngram_range=(1, 2)).fit(old)
        X, Z = words.transform(old), words.transform(new)
        theirs, svc = timed(partial(search_svc, X, y))
        of_svc = 1 - svc.score(Z, labels)
        for kernel in ("rbf", "linear"):
            with held_warnings():
                kernel_esm(kernel).fit(X[:100], y[:100])
                ours, model = timed(partial(kernel_esm(kernel).fit, X, y))
                error = 1 - model.score(Z, labels)
            yield (
                f"800 texts × {X.shape[1]:,} columns, {name}, {kernel}",
                f"error {error:.3f} in {ours:.1f} s; the SVC {of_svc:.3f} in {theirs:.1f} s",
                f"{ours / theirs:.1f}× the time, gap {model.solutions_[0].gap:.2%}",
            )


def hashed(_):
    code = (
        "import text\nfrom sklearn.feature_extraction.text import HashingVectorizer\n"
        "texts, y = text.zipf_texts(1200)\n"
        "X = HashingVectorizer(ngram_range=(1, 2)).transform(texts)\n"
        "result = text.kernel_esm().fit(X[:600], y[:600]).score(X[600:], y[600:])"
    )
    accuracy, peak = in_new_process(code, OMP_NUM_THREADS="1")
    yield "600 rows of 2²⁰ hashed columns", f"{peak:.2f} GB", f"accuracy {accuracy:.3f}"
