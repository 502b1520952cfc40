"""Loading the paper's data sets from a folder, or from their publishers into a cache."""

import os
import re
from pathlib import Path
from urllib.parse import unquote
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from esmopt._support.checks import check_choice
from esmopt._support.docstrings import documented
from esmopt.datasets.sources import DIGESTS, SOURCES, Source, bundled_breast_cancer, digest
from esmopt.errors import InputError

NAMES = tuple(SOURCES)

_HTML = re.compile(rb"<!doctype html|<html", re.IGNORECASE)

_TRAPS = {"breast": 0, "mesothelioma": 6}
"""The index of a column that is not a real feature: a sample number, and a copy of the label."""

Folder = str | os.PathLike[str] | None


@documented()
def load(
    name: str, folder: Folder = None, *, download: bool = True, drop_traps: bool = False
) -> tuple[pd.DataFrame, pd.Series]:
    """Return one of the paper's 16 data sets, as features and 0/1 labels.

    Parameters
    ----------
    name : str
        One of :data:`NAMES`, such as "heart".
    folder : path, optional
        The folder that holds ``NAME.csv`` or ``paper/NAME.csv``. That file has a header, then rows
        of numbers with the label last. The default is the environment variable ``ESMOPT_DATA``.
    download : bool
        If the file is not there, download the data set from its publisher. It is kept in the folder
        that ``ESMOPT_CACHE`` names, or in the user's cache folder.
    drop_traps : bool
        Drop two columns that the paper keeps: the sample number in breast, and the column of
        mesothelioma that gives away its label.

    Returns
    -------
    X : DataFrame of shape (rows, columns)
    y : Series of shape (rows,)
    """
    check_choice("data set", name, NAMES)
    folder = folder or os.environ.get("ESMOPT_DATA")
    if path := _find(f"{name}.csv", folder):
        X, y = _read_clean(path)
    else:
        X, y = _from_publisher(name, SOURCES[name], folder, download)
    if drop_traps and name in _TRAPS and X.shape[1] == SOURCES[name].shape[1]:
        X = X.drop(columns=X.columns[_TRAPS[name]])
    return X.astype(float), y.astype(int).rename("label")


@documented()
def load_published(folder: Folder = None) -> pd.DataFrame | None:
    """Return the paper's results from ``published.csv``, in `folder` or in its parent.

    Parameters
    ----------
    folder : path
        As in :func:`load`.

    Returns
    -------
    DataFrame or None
        A table with the columns dataset, xi, method, AR, A, WC, MC and R, or None if there is no
        such file.
    """
    folder = folder or os.environ.get("ESMOPT_DATA")
    path = folder and (_find("published.csv", folder) or _find("published.csv", Path(folder, "..")))
    return pd.read_csv(path) if path else None


def _find(file: str, folder: Folder) -> Path | None:
    if folder is not None and not Path(folder).is_dir():
        raise InputError(f"{folder} is not a folder. Name the one that holds {file}.")
    places = [] if folder is None else [Path(folder, file), Path(folder, "paper", file)]
    return next((place for place in places if place.is_file()), None)


def _read_clean(path: Path) -> tuple[pd.DataFrame, pd.Series]:
    try:
        frame = pd.read_csv(path, dtype=float)
        if not np.isfinite(frame.to_numpy()).all() or set(frame.iloc[:, -1]) != {0, 1}:
            raise ValueError("it has an empty cell, or labels other than 0 and 1")
    except ValueError as error:
        raise InputError(
            f"{path} cannot be read as a data set ({error}). It needs a header, then numbers "
            "separated by commas, with a 0/1 label last."
        ) from error
    return frame.iloc[:, :-1], frame.iloc[:, -1]


def _from_publisher(
    name: str, source: Source, folder: Folder, download: bool
) -> tuple[pd.DataFrame, pd.Series]:
    import pooch  # late, because importing it warns in notebooks that lack widgets

    cache = Path(os.environ.get("ESMOPT_CACHE") or pooch.os_cache("esmopt"))
    files = {url: cache / unquote(url.rpartition("/")[2]) for url in source.urls}
    for url, file in files.items():
        if file.is_file():
            continue
        advice = (
            f"Save {url} as {file}, or put {name}.csv (a header, then numbers with a 0/1 label "
            f"last) in {folder or 'the folder that ESMOPT_DATA names'}."
        )
        if not download:
            raise InputError(f"The data set {name} was not found, and download is False. {advice}")
        try:
            pooch.retrieve(url, None, file.name, cache, downloader=pooch.HTTPDownloader(timeout=30))
        except OSError as error:
            raise InputError(f"The data set {name} could not be downloaded. {advice}") from error
    try:
        if any(_HTML.search(file.read_bytes()[:1000]) for file in files.values()):
            raise ValueError("it is a web page, such as a login or an error page")
        frame = pd.concat([source.read(f) for f in files.values()] or [bundled_breast_cancer()])
        frame = frame.reset_index(drop=True)
        X, y = frame.iloc[:, :-1].astype(float), frame.iloc[:, -1] == source.positive
        if (X.shape, y.sum()) != (source.shape, source.n_positive):
            raise ValueError(f"it has shape {X.shape} and {y.sum()} positives")
        if digest(X, y) != DIGESTS[name]:
            raise ValueError("its values differ")
    except (ValueError, LookupError, BadZipFile) as error:
        raise InputError(
            f"{', '.join(map(str, files.values()))} is not the paper's {name} ({error}). "
            "Delete it to download it again."
        ) from error
    return X, y
