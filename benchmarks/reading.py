"""Reading 100,000 and 1,000,000 rows of 20 columns."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file
from timing import in_new_process, timed

from esmopt.cli import main
from esmopt.cli.data import training_data
from esmopt.cli.parser import build_parser


def read(path):
    return training_data(build_parser().parse_args(["fit", "-q", path, "-o", "unused"])).encoder([])


def seconds_to_fit(path):
    return timed(lambda: main(["fit", "-q", path, "-o", f"{path}.esm"]))[0]


def write_mixed(path, n_rows):
    """Fifteen columns of numbers and five of text, one with 50,000 levels."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 15)).round(4)).add_prefix("n")
    for levels in (2, 5, 12, 40, 50_000):
        frame[f"t{levels}"] = np.char.add("v", rng.integers(levels, size=n_rows).astype(str))
    frame["label"] = frame["n0"] + (frame["t5"] == "v1") + rng.normal(size=n_rows) > 0
    frame.to_csv(path, index=False)


def seconds_to_read(path):
    return timed(lambda: read(path))[0]


def write(path, n_rows):
    """Write one block of 10,000 rows over and over."""
    X, y = np.random.default_rng(0).normal(size=(10_000, 20)).round(4), np.arange(10_000) % 2
    frame = pd.DataFrame(X).rename(columns=str).assign(label=y)
    if path.suffix == ".parquet":
        pd.concat([frame] * (n_rows // len(y))).to_parquet(path, index=False)
        return
    if path.suffix == ".csv":
        frame.to_csv(path, index=False, header=False)
    else:
        dump_svmlight_file(X, y, str(path))
    path.write_bytes(path.read_bytes() * (n_rows // len(y)))


def growth(work, suffix, write, function):
    results = []
    for n_rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, f"rows.{suffix}"), n_rows)
            results.append(
                in_new_process(f"import reading; result = reading.{function}({str(path)!r})")
            )
    (small, _), (large, memory) = results
    return (
        f"{work}: 1,000,000 against 100,000 rows",
        f"{large:.1f} s against {small:.2f} s; {memory:.2f} GB",
        f"{large / small:.1f}×",
    )


def measure(_):
    for kind in ("csv", "libsvm", "parquet"):
        yield growth(f"reading {kind}", kind, write, "seconds_to_read")


def mixed(_):
    yield growth("`esmopt fit` with text columns", "csv", write_mixed, "seconds_to_fit")
