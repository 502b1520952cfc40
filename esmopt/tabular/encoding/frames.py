"""Taking rows and labels in any of the containers that people keep them in."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from esmopt._support.checks import check_cells, with_masks
from esmopt._typing import Labels, Mask
from esmopt.errors import InputError


def as_table(X: Any) -> np.ndarray | pd.DataFrame:
    """Return a pandas frame for any frame, and otherwise a dense array of floats or of objects."""
    if not isinstance(X, pd.DataFrame) and hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        if 0 in X.shape:
            raise InputError(f"X has shape {X.shape}. Pass at least one row and one column.")
        for name, dtype in X.dtypes.items():
            if dtype.kind == "c":
                raise InputError(f"X has complex values in column {name!r}. Pass real ones.")
        return X
    if sparse.issparse(X):
        check_cells(X.shape[0], X.shape[-1], "X")
        X = X.toarray()
    X = _unmasked(X)
    table = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    if table.dtype.kind in "biuf":
        return table.astype(np.float64, copy=False)
    # NumPy would have turned the numbers in a list of mixed rows into text.
    return np.array(X, dtype=object) if isinstance(X, list) else table


def as_labels(y: Any) -> tuple[Labels, Mask]:
    """Return the labels that are present, in their own type, and which rows have one."""
    if hasattr(y, "columns") and y.shape[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y.to_pandas().iloc[:, 0]
    if not isinstance(y, pd.Series) and hasattr(y, "to_arrow"):
        y = pd.Series(pd.arrays.ArrowExtensionArray(y.to_arrow()))
    y = _unmasked(y, keep_type=True)
    is_listed = isinstance(y, list | tuple) and np.ndim(y) == 1
    if not (is_listed or isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray)):
        y = np.asarray(y)
        present = ~pd.isna(y).reshape(len(y), -1).any(axis=1) if y.ndim else np.ones(1, bool)
        if present.all():
            return y, present
        return (np.array(y[present].tolist()) if y.dtype == object else y[present]), present
    series = pd.Series(y, dtype=object if is_listed else None)
    present = series.notna().to_numpy()
    labels = series[present].to_numpy(None if isinstance(series.dtype, np.dtype) else object)
    is_text = not is_listed and pd.api.types.infer_dtype(labels) == "string"
    if labels.dtype == object and not is_text:
        labels = np.array(labels.tolist())
    return labels, present


def _unmasked(values: Any, keep_type: bool = False) -> Any:
    """Return a masked array as a plain one, with a missing value in each masked cell."""
    if not np.ma.is_masked(values := with_masks(values)):
        return values
    if values.dtype.kind in "mM":
        return values.filled(values.dtype.type("NaT"))
    is_numeric = values.dtype.kind in "biuf" and not keep_type
    return values.astype(np.float64 if is_numeric else object).filled(np.nan)
