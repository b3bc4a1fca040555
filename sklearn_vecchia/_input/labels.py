"""Read class labels."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .containers import in_memory, without_mask


def read_labels(y: Any, n_rows: int) -> Any:
    """Convert `y` to one label per row of `X`, none missing."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    y = in_memory(y)
    is_missing = np.asarray(y.isna()) if hasattr(y, "isna") else np.ma.getmask(y)
    if not np.any(is_missing):
        labels = column_or_1d(without_mask(y), warn=True)
        if labels.dtype == object:
            is_missing = np.array([label is None or label != label for label in labels])
        elif labels.dtype.kind == "f":
            is_missing = ~np.isfinite(labels)
    if np.any(is_missing):
        raise ValueError(
            f"Input y contains NaN, infinity or a missing label, first at row "
            f"{np.argmax(is_missing)}. Drop those rows."
        )
    if len(labels) != n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {n_rows} and y has {len(labels)}."
        )
    check_classification_targets(labels)
    return labels
