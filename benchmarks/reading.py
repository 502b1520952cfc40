"""Reading 100,000 and 1,000,000 rows of 20 columns."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file
from timing import in_new_process, timed

from esmopt.io.read import read_table
from esmopt.io.schema import Schema


def read(path):
    table = read_table(path)
    schema = Schema.choose(table, None, None, [])
    return schema.features_of(table), schema.labels_of(table)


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


def measure(_):
    for kind in ("csv", "libsvm", "parquet"):
        results = []
        for n_rows in (100_000, 1_000_000):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, f"rows.{kind}"), n_rows)
                results.append(
                    in_new_process(
                        f"import reading; result = reading.seconds_to_read({str(path)!r})"
                    )
                )
        (small, _), (large, memory) = results
        yield (
            f"reading {kind}: 1,000,000 against 100,000 rows",
            f"{large:.1f} s against {small:.2f} s; {memory:.2f} GB",
            f"{large / small:.1f}×",
        )
