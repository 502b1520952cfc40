"""Where each of the paper's data sets is published, and how to read it."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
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


def digest(X: pd.DataFrame, y: pd.Series) -> str:
    """Hash a set's values. Publishers differ in the order of rows and in the digits they print."""
    rows = np.column_stack([X, y]).astype("<f4") + 0.0
    return hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:16]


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

# UCI offers these three only inside archives, so they come from mirrors.
_DIVORCE = f"{_GITHUB}/semnan-university-ai/Divorce-Predictors/49fe8b3b/divorce.csv"
_FLOWMETERS = f"{_GITHUB}/justplainames/data-analytics/de1ff953/Meter%20A"
_GALLSTONE = f"{_GITHUB}/pradhyumnaag30/Gallstone/ee105003/Dataset/dataset-uci.csv"

_LIVER = f"{_LIBSVM}/liver-disorders"
_MESOTHELIOMA = f"{_UCI}/00351/Mesothelioma%20data%20set.xlsx"
_SONAR = f"{_UCI}/undocumented/connectionist-bench/sonar/sonar.all-data"

SOURCES = {
    "a1a": Source((f"{_LIBSVM}/a1a",), _libsvm, 1, (1605, 119), 395),
    "australian": Source((f"{_LIBSVM}/australian",), _libsvm, 1, (690, 14), 307),
    "breast": Source((f"{_LIBSVM}/breast-cancer",), _libsvm, 4, (683, 10), 239),
    "breast_wisconsin": Source((), _plain, 0, (569, 30), 212),
    "diabetes": Source((f"{_LIBSVM}/diabetes",), _libsvm, -1, (768, 8), 268),
    "divorce": Source((_DIVORCE,), _plain, 1, (170, 54), 84),
    "fertility": Source((f"{_UCI}/00244/fertility_Diagnosis.txt",), _plain, "O", (100, 9), 12),
    "flowmeters": Source((_FLOWMETERS,), _spaced, 2, (87, 36), 52),
    "gallstone": Source((_GALLSTONE,), _label_first, 1, (319, 38), 158),
    "heart": Source((f"{_UCI}/statlog/heart/heart.dat",), _spaced, 2, (270, 13), 120),
    "ionosphere": Source((f"{_UCI}/ionosphere/ionosphere.data",), _plain, "g", (351, 34), 225),
    "liver": Source((_LIVER, f"{_LIVER}.t"), _libsvm, 1, (345, 5), 155),
    "mesothelioma": Source((_MESOTHELIOMA,), _workbook, 2, (324, 34), 96),
    "sonar": Source((_SONAR,), _plain, "M", (208, 60), 111),
    "svmguide3": Source((f"{_LIBSVM}/svmguide3",), _libsvm, 1, (1243, 22), 296),
    "w1a": Source((f"{_LIBSVM}/w1a",), _libsvm, 1, (2477, 300), 72),
}

DIGESTS = {
    "a1a": "6efbe07d15622c99",
    "australian": "45a2ec0a69d16de3",
    "breast": "ea34e53219090f81",
    "breast_wisconsin": "9cbe815cdea4c9d2",
    "diabetes": "7b8c08e7bc76b67a",
    "divorce": "f96712c2df20d783",
    "fertility": "aafca2f3509668e3",
    "flowmeters": "ee4f24476cc1af33",
    "gallstone": "9c700a02baaf10bf",
    "heart": "b2a8479d7d34e221",
    "ionosphere": "ac9f4ee30b74284e",
    "liver": "7dadaa8580a7fd9f",
    "mesothelioma": "f9a1d47912be6b95",
    "sonar": "8b328b9888a0b043",
    "svmguide3": "c3cee5e631e6ed88",
    "w1a": "5a0000fa1dc2b966",
}
"""The :func:`digest` of the copy of each set that the documented results come from."""
