"""Where each of the paper's data sets is published, and how to read it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from sklearn.datasets import load_breast_cancer, load_svmlight_file

_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"
_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"
_GITHUB = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    """The files of a data set, a reader that puts the label last, and what to expect of them."""

    urls: tuple[str, ...]
    read: Callable[[Path], pd.DataFrame]
    positive: Any
    shape: tuple[int, int]
    n_positive: int


def _libsvm(path: Path) -> pd.DataFrame:
    X, y = load_svmlight_file(str(path), zero_based=False)
    return pd.DataFrame(X.toarray()).rename(columns=lambda index: f"x{index + 1}").assign(label=y)


def _plain(path: Path, separator: str = ",") -> pd.DataFrame:
    frame = pd.read_csv(path, sep=separator, header=None)
    return frame.rename(columns=lambda index: f"x{index + 1}")


def _label_first(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path)
    return frame[[*frame.columns[1:], frame.columns[0]]]


def _workbook(path: Path) -> pd.DataFrame:
    return pd.read_excel(path, sheet_name="Data", engine="openpyxl")


def bundled_breast_cancer() -> pd.DataFrame:
    """Return the one set that scikit-learn ships."""
    return load_breast_cancer(as_frame=True).frame


_spaced = partial(_plain, separator=r"\s+")

# UCI offers divorce, flowmeters and gallstone only inside archives, so they come from mirrors.
SOURCES = {
    "a1a": Source((f"{_LIBSVM}/a1a",), _libsvm, 1, (1605, 119), 395),
    "australian": Source((f"{_LIBSVM}/australian",), _libsvm, 1, (690, 14), 307),
    "breast": Source((f"{_LIBSVM}/breast-cancer",), _libsvm, 4, (683, 10), 239),
    "breast_wisconsin": Source((), _plain, 0, (569, 30), 212),
    "diabetes": Source((f"{_LIBSVM}/diabetes",), _libsvm, -1, (768, 8), 268),
    "divorce": Source(
        (f"{_GITHUB}/semnan-university-ai/Divorce-Predictors/HEAD/divorce.csv",),
        _plain,
        1,
        (170, 54),
        84,
    ),
    "fertility": Source((f"{_UCI}/00244/fertility_Diagnosis.txt",), _plain, "O", (100, 9), 12),
    "flowmeters": Source(
        (f"{_GITHUB}/justplainames/data-analytics/HEAD/Meter%20A",), _spaced, 2, (87, 36), 52
    ),
    "gallstone": Source(
        (f"{_GITHUB}/pradhyumnaag30/Gallstone/HEAD/Dataset/dataset-uci.csv",),
        _label_first,
        1,
        (319, 38),
        158,
    ),
    "heart": Source((f"{_UCI}/statlog/heart/heart.dat",), _spaced, 2, (270, 13), 120),
    "ionosphere": Source((f"{_UCI}/ionosphere/ionosphere.data",), _plain, "g", (351, 34), 225),
    "liver": Source(
        (f"{_LIBSVM}/liver-disorders", f"{_LIBSVM}/liver-disorders.t"), _libsvm, 1, (345, 5), 155
    ),
    "mesothelioma": Source(
        (f"{_UCI}/00351/Mesothelioma%20data%20set.xlsx",), _workbook, 2, (324, 34), 96
    ),
    "sonar": Source(
        (f"{_UCI}/undocumented/connectionist-bench/sonar/sonar.all-data",),
        _plain,
        "M",
        (208, 60),
        111,
    ),
    "svmguide3": Source((f"{_LIBSVM}/svmguide3",), _libsvm, 1, (1243, 22), 296),
    "w1a": Source((f"{_LIBSVM}/w1a",), _libsvm, 1, (2477, 300), 72),
}
