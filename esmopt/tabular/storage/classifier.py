"""A fitted table classifier, to and from the document of a model file."""

from dataclasses import asdict
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from esmopt.io.archive import ArchiveReader, Document, number, record
from esmopt.io.parameters import decode, decode_classes, encode, encode_classes
from esmopt.tabular import ESMClassifier, ESMClassifierCV
from esmopt.tabular.prediction import fitted_model, restore_model
from esmopt.tabular.readers.schema import Schema
from esmopt.tabular.storage.stages import decode_model, encode_model

_ESTIMATORS = {estimator.__name__: estimator for estimator in (ESMClassifier, ESMClassifierCV)}
_MAX_COLUMNS = 10_000_000
_SEARCH_RESULTS = ("best_params_", "best_score_", "cv_results_")


def encode_classifier(model: ESMClassifier) -> Document:
    """Return a fitted classifier as JSON values and arrays."""
    check_is_fitted(model)
    names = getattr(model, "feature_names_in_", None)
    kind = ESMClassifierCV if isinstance(model, ESMClassifierCV) else ESMClassifier
    return {
        "estimator": kind.__name__,
        "parameters": {
            name: encode(getattr(model, name)) for name in kind().get_params(deep=False)
        },
        "search": {n: encode(getattr(model, n)) for n in _SEARCH_RESULTS if hasattr(model, n)},
        **encode_classes(model.classes_),
        "n_features": model.n_features_in_,
        "feature_names": None if names is None else list(names),
        "schema": asdict(model.schema_) if hasattr(model, "schema_") else None,
        **encode_model(fitted_model(model)),
    }


def decode_classifier(reader: ArchiveReader) -> ESMClassifier:
    """Invert :func:`encode_classifier`, for a file of any version."""
    document: dict[str, Any] = reader.document
    parameters = {name: decode(value) for name, value in document["parameters"].items()}
    model = _ESTIMATORS[document["estimator"]](**parameters)
    for name in document["search"].keys() & _SEARCH_RESULTS:
        setattr(model, name, decode(document["search"][name]))
    model.classes_ = decode_classes(document)
    model.n_features_in_ = int(document["n_features"])
    if not 0 < model.n_features_in_ <= _MAX_COLUMNS:
        raise ValueError("it has an impossible number of columns")
    names = document["feature_names"] or list(map(str, range(model.n_features_in_)))
    if len(names) != model.n_features_in_ or not all(type(name) is str for name in names):
        raise ValueError("its column names are malformed")
    if document["feature_names"] is not None:
        model.feature_names_in_ = np.array(names, dtype=object)
    if document["schema"] is not None:
        model.schema_ = schema = record(Schema, document["schema"])
        if len(set(schema.features)) != len(names) or schema.decimal not in (None, ".", ","):
            raise ValueError("its schema does not fit its columns")
    if model.reject_cost is not None:
        number(model.reject_cost, 0, 1)
    restore_model(model, decode_model(reader, len(model.classes_), names))
    return model
