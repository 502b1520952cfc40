"""Saving and loading a fitted classifier. docs/model-format.md specifies the format."""

import os
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from esmopt.errors import InputError, TooLargeError
from esmopt.estimators import ESMClassifier, ESMClassifierCV
from esmopt.io.archive import ArchiveReader, write_archive
from esmopt.io.model_codec import decode_model, encode_model
from esmopt.io.parameters import decode, encode
from esmopt.tables.schema import Schema

FORMAT = "esmopt-model"
VERSION = 2

_ESTIMATORS = {estimator.__name__: estimator for estimator in (ESMClassifier, ESMClassifierCV)}
_MAX_COLUMNS = 10_000_000
_SEARCH_RESULTS = ("best_params_", "best_score_", "cv_results_")
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, TypeError,
    LookupError, AttributeError, ArithmeticError,
)  # fmt: skip


def save(model: ESMClassifier, path: str | os.PathLike[str]) -> None:
    """Write a fitted classifier to `path`, atomically, as arrays and JSON.

    The file holds some of the training rows, which prediction needs.
    """
    if not isinstance(model, ESMClassifier):
        raise InputError(
            f"save takes an ESMClassifier or ESMClassifierCV, not {type(model).__name__}. "
            "From a search, pass its best_estimator_."
        )
    check_is_fitted(model)
    classes = [c.item() if isinstance(c, np.generic) else c for c in model.classes_.tolist()]
    is_plain = all(isinstance(label, str | int | float) for label in classes)
    if model.classes_.dtype.kind in "mM" or not is_plain:
        raise InputError("Only labels that are strings, numbers or booleans can be saved.")
    names = getattr(model, "feature_names_in_", None)
    kind = ESMClassifierCV if isinstance(model, ESMClassifierCV) else ESMClassifier
    document = {
        "format": FORMAT,
        "version": VERSION,
        "estimator": kind.__name__,
        "parameters": {name: encode(getattr(model, name)) for name in kind._get_param_names()},
        "search": {n: encode(getattr(model, n)) for n in _SEARCH_RESULTS if hasattr(model, n)},
        "classes": classes,
        "classes_are_objects": model.classes_.dtype == object,
        "n_features": model.n_features_in_,
        "feature_names": None if names is None else list(names),
        "schema": asdict(model.schema_) if hasattr(model, "schema_") else None,
        **encode_model(model._model),
    }
    write_archive(path, document)


def load(path: str | os.PathLike[str]) -> ESMClassifier:
    """Read a classifier that :func:`save` or ``esmopt fit`` wrote. No code in the file is run."""
    with Path(path).open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                reader = ArchiveReader(archive, path)
                if reader.document["format"] != FORMAT or reader.document["version"] < 1:
                    raise ValueError("it has another format")
                if reader.document["version"] <= VERSION:
                    return _restore(reader)
        except TooLargeError:
            raise
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path} is not an esmopt model, or is truncated or damaged ({cause}). "
                "Pass a file that `esmopt fit` or esmopt.save wrote."
            ) from error
    raise InputError(
        f"{path} has format version {reader.document['version']}, which is newer than this "
        f"esmopt reads ({VERSION}). Upgrade esmopt."
    )


def _restore(reader: ArchiveReader) -> ESMClassifier:
    document: dict[str, Any] = reader.document
    parameters = {name: decode(value) for name, value in document["parameters"].items()}
    model = _ESTIMATORS[document["estimator"]](**parameters)
    for name in document["search"].keys() & _SEARCH_RESULTS:
        setattr(model, name, decode(document["search"][name]))
    label_type = object if document["classes_are_objects"] else None
    model.classes_ = np.array(document["classes"], label_type)
    model.n_features_in_ = int(document["n_features"])
    if not 0 < model.n_features_in_ <= _MAX_COLUMNS:
        raise ValueError("it has an impossible number of columns")
    if document["feature_names"] is not None:
        model.feature_names_in_ = np.array(document["feature_names"], dtype=object)
    if document["schema"] is not None:
        model.schema_ = Schema(**document["schema"])
    names = document["feature_names"] or list(map(str, range(model.n_features_in_)))
    model._model = decode_model(reader, len(model.classes_), names)
    return model
