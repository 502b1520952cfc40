"""Large data: against SVC, from 100,000 to 1,000,000 rows, and what sampling costs."""

import numpy as np
from sklearn.svm import SVC
from timing import in_new_process, timed

from esmopt import ESMClassifier, Formulation, SmoothSolver


def overlapping(n_rows, seed):
    """Two normal clouds in 20 columns, 2.68 deviations apart: the best accuracy is 0.91."""
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=n_rows)
    X = rng.normal(size=(n_rows, 20))
    X += 0.6 * y[:, None]
    return X, y


def solver(X, y, Z, **options):
    return Formulation().solve(SmoothSolver(**options), X, y).separation(Z) > 0


def classifier(X, y, Z):
    return ESMClassifier().fit(X, y).predict(Z)


def svc(X, y, Z):
    return SVC(cache_size=1000).fit(X, y).predict(Z)


def trial(method, n_rows, **options):
    """Return the seconds to fit and to predict a fifth as many new rows, and the accuracy."""
    method(*overlapping(100, 2), np.zeros((1, 20)))
    (X, y), (Z, labels) = overlapping(n_rows, 0), overlapping(n_rows // 5, 1)
    seconds, predictions = timed(lambda: method(X, y, Z, **options))
    return seconds, float(np.mean(predictions == labels))


def measure(_):
    slow, baseline = trial(svc, 100_000)
    for label, method in (("`SmoothSolver`", "solver"), ("`ESMClassifier()`", "classifier")):
        ((small, accuracy), _), ((large, _), memory) = (
            in_new_process(f"import scale; result = scale.trial(scale.{method}, {n_rows})")
            for n_rows in (100_000, 1_000_000)
        )
        yield (
            f"100,000 × 20: {label} against `SVC()`",
            f"{small:.1f} s against {slow:.0f} s; accuracy {accuracy:.3f} against {baseline:.3f}",
            f"{slow / small:.0f}× faster",
        )
        yield (
            f"1,000,000 against 100,000 rows: {label}",
            f"{large:.1f} s",
            f"{large / small:.1f}×, {memory:.2f} GB",
        )
    (fast, sampled), (slow, exact) = (trial(solver, 10_000, max_pairs=n) for n in (2_000_000, None))
    yield (
        "10,000 rows: sampled against exact",
        f"{fast:.1f} s against {slow:.1f} s; accuracy {sampled:.4f} against {exact:.4f}",
        f"{sampled - exact:+.4f} accuracy",
    )
