"""One form for the ways in which a small weighted training set can be written down."""

from __future__ import annotations

import numpy as np

from ..._core.inputs.covariates import Covariates

#: Above this many cells, sorting the rows is not worth its time.
_MERGE_CELLS = 5000


def canonical_rows(data: Covariates, t: np.ndarray, w: np.ndarray) -> tuple[Covariates, np.ndarray, np.ndarray]:
    """Leave out rows of weight zero and, in a small table, merge equal rows into one with their total weight.

    Neither changes the loss. But zero-weight rows would move a booster's bin edges, and in a small table
    many splits tie, so that rounding decides between them. With this, whole weights and repeated rows give
    the very same model.
    """
    if not w.all():
        data, t, w = Covariates(data.values[w > 0], data.schema), t[w > 0], w[w > 0]
    if data.schema.sparse or data.values.size > _MERGE_CELLS:
        return data, t, w
    keys = np.column_stack([np.where(np.isnan(data.values), np.inf, data.values), t])
    _, first, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return Covariates(data.values[first], data.schema), t[first], np.bincount(merged.ravel(), w)
