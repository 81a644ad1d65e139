"""Read covariates with their treatment, from memory or as a bounded sample of Dask collections."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .arms import Arms, count_arms
from .covariates import Covariates
from .encoding import read_covariates
from .validation import check_aligned, check_arm_weights, check_groups, check_treatment

#: From a cluster, about 200,000 rows come to this process, and more where an arm would have under 20,000.
_SAMPLE_ROWS, _LEAST_ARM_ROWS = 200_000, 20_000
#: Counted rows are written out up to the same number, or up to this many cells.
_MOST_CELLS = 20_000_000


def _chances(counts: np.ndarray, rows: float = _SAMPLE_ROWS) -> np.ndarray:
    """Return each arm's chance of being in a sample of about this many `rows`."""
    return np.minimum(np.maximum(rows / counts.sum(), _LEAST_ARM_ROWS / _SAMPLE_ROWS * rows / counts), 1)


def _thinned(position: int, chances: np.ndarray, X: Any, t: Any, w: Any, groups: Any) -> tuple[Any, ...]:
    """Return a partition's sampled rows, with weights that make up for the others."""
    check_aligned({"X": X, "treatment t": t, "sample_weight": w, "groups": groups})
    labels = np.ravel(t).astype(int)
    keep = np.random.default_rng(position).random(len(labels)) < chances[labels]
    weights = (1 if w is None else np.ravel(w)) / chances[labels]
    return X[keep], labels[keep], weights[keep], None if groups is None else np.ravel(groups)[keep]


def _partitions(collection: Any, name: str, count: int) -> list[Any]:
    if collection is None:
        return [None] * count
    if not hasattr(collection, "to_delayed"):
        raise ValueError(f"{name} must be a Dask collection, as X is")
    parts = list(np.ravel(collection.to_delayed()))
    if len(parts) != count:
        raise ValueError(f"X and {name} must be partitioned in the same way")
    return parts


def _sample_of_dask(X: Any, t: Any, sample_weight: Any, groups: Any, arms: Arms) -> tuple[Any, ...]:
    import dask

    tables = list(np.ravel((X.rechunk({1: -1}) if hasattr(X, "rechunk") else X).to_delayed()))
    named = {"treatment t": t, "sample_weight": sample_weight, "groups": groups}
    columns = [_partitions(collection, name, len(tables)) for name, collection in named.items()]
    chances = _chances(np.array([arms.control_rows, arms.treated_rows]))
    tasks = [dask.delayed(_thinned)(k, chances, *part) for k, part in enumerate(zip(tables, *columns, strict=True))]
    blocks, *vectors = zip(*dask.compute(*tasks), strict=True)
    if hasattr(blocks[0], "columns"):
        table = dask.dataframe.dispatch.concat(list(blocks), ignore_index=True)
    else:
        table = sparse.vstack(blocks) if sparse.issparse(blocks[0]) else np.vstack(blocks)
    return table, *(None if parts[0] is None else np.concatenate(parts) for parts in vectors)


def _repeats(t: np.ndarray, counts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of counted rows, each as often as it is in a bounded sample, and their weights."""
    room = min(_SAMPLE_ROWS, max(_MOST_CELLS // width, len(t)))
    chances = _chances(np.bincount(t, counts), room)[t]
    rows = np.repeat(np.arange(len(t)), np.random.default_rng(0).binomial(counts.astype(np.int64), chances))
    return rows, 1 / chances[rows]


def read_treatment_rows(
    X: Any, t: Any, sample_weight: Any, groups: Any
) -> tuple[Covariates, np.ndarray, np.ndarray, np.ndarray | None, Arms]:
    """Return validated covariates, treatment, weights and clusters, and the arms' sizes in the whole table.

    Where the weights count repeated rows, those rows are written out, since a search must know how many there are.
    """
    if hasattr(X, "get_label"):
        raise ValueError(f"X is a {type(X).__name__}; pass the covariates themselves")
    if hasattr(t, "to_delayed") and not hasattr(X, "to_delayed"):
        raise ValueError("X must be a Dask collection, as treatment t is")
    arms = count_arms(t, sample_weight)
    if hasattr(X, "to_delayed"):
        X, t, sample_weight, groups = _sample_of_dask(X, t, sample_weight, groups, arms)
    data, labels = read_covariates(X), check_treatment(t)
    check_aligned({"X": X, "treatment t": t, "sample_weight": sample_weight, "groups": groups})
    w, clusters = check_arm_weights(sample_weight, labels), check_groups(groups)
    if arms.unit == 1 and w.max() > 1 and not (w % 1).any():
        rows, w = _repeats(labels, w, data.schema.width)
        data, labels, clusters = data.take(rows), labels[rows], None if clusters is None else clusters[rows]
    return data, labels, w, clusters, arms
