"""Seeded small problems that mix every part, scale and weight. The benchmarks draw them too."""

import numpy as np

from esmopt import Auto, Formulation


def mixed(seed):
    """Return a formulation, rows, labels and sample weights."""
    rng = np.random.default_rng([24, seed])
    n_rows, n_columns = int(rng.integers(6, 16)), int(rng.integers(1, 4))
    y, X = np.arange(n_rows) % 2, rng.normal(size=(n_rows, n_columns))
    X[:, 0] += rng.uniform(0, 4) * y
    if n_columns > 1 and rng.random() < 0.15:
        X[:, -1] = rng.choice([2 * X[:, 0], np.full(n_rows, 3.0)])
    X *= 10 ** rng.uniform(-6, 6, n_columns if rng.random() < 0.3 else 1)
    weights = rng.lognormal(0, 1.5, n_rows) if rng.random() < 0.5 else None
    kind, draw = rng.choice(["compact", "compact", "centered"]), rng.random()
    prices = [None] * 3
    if draw >= 0.65:
        prices = (10 ** rng.uniform(-4, 4, 3)).tolist()
    elif draw >= 0.3:
        prices = map(Auto, (10 ** rng.uniform(-2, 2, 3)).tolist())
    formulation = Formulation.resolve(kind).replace(
        size=str(rng.choice(["trace", "logdet", "box"])),
        loss=str(rng.choice(["hinge", "squared-hinge"])),
        norm=str(rng.choice(["frobenius", "frobenius", "spectral"])),
        cohesion=Auto(10 ** rng.uniform(-1, 1.5)) if rng.random() < 0.4 else 0.0,
        standardize=bool(rng.random() < 0.3),
        **dict(zip(("c1", "c2", "c3"), prices, strict=True)),
    )
    return formulation, X, y, weights
