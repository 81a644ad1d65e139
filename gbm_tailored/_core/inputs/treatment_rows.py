"""Read covariates with their treatment, from memory or as a bounded sample of Dask collections."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..types import TableLike
from .arms import Arms, count_arms, dask_partitions, is_on_dask, partitions_like
from .covariates import Covariates
from .encoding import read_covariates
from .labels import check_groups, check_treatment
from .missing_codes import warn_of_codes
from .validation import check_aligned, check_arm_weights

#: From a cluster, about this many rows come to this process. Counted rows are written out up to the same number.
_SAMPLE_ROWS = 200_000
#: A sample is larger where an arm would otherwise have fewer rows than this.
_LEAST_ARM_ROWS = 20_000
#: Counted rows are written out up to this many cells.
_MOST_CELLS = 20_000_000


class TreatmentRows(NamedTuple):
    """Validated rows, and the `arms` of the whole table that they may be a sample of."""

    X: Covariates
    t: np.ndarray
    w: np.ndarray
    groups: np.ndarray | None
    arms: Arms


class _Arguments(NamedTuple):
    """The arguments as a user gives them, or one partition of each."""

    X: Any
    t: Any
    sample_weight: Any
    groups: Any

    def check_aligned(self) -> None:
        check_aligned({"X": self.X, "treatment t": self.t, "sample_weight": self.sample_weight, "groups": self.groups})


def _sampling_chances(arm_rows: np.ndarray, rows: float = _SAMPLE_ROWS) -> np.ndarray:
    """Return each arm's chance of being in a sample of about this many `rows`."""
    least_arm_rows = _LEAST_ARM_ROWS / _SAMPLE_ROWS * rows
    chances = np.maximum(rows / arm_rows.sum(), least_arm_rows / arm_rows)
    return np.minimum(chances, 1)


def _sample_partition(number: int, chances: np.ndarray, *columns: Any) -> _Arguments:
    """Return a partition's sampled rows, with weights that make up for the others."""
    part = _Arguments(*columns)
    part.check_aligned()
    t = np.ravel(part.t).astype(int)
    kept = np.random.default_rng(number).random(len(t)) < chances[t]
    given_weights = 1 if part.sample_weight is None else np.ravel(part.sample_weight)
    weights = given_weights / chances[t]
    groups = None if part.groups is None else np.ravel(part.groups)[kept]
    return _Arguments(part.X[kept], t[kept], weights[kept], groups)


def _stack_tables(tables: list[Any]) -> TableLike:
    if hasattr(tables[0], "columns"):
        from dask.dataframe.dispatch import concat

        return concat(tables, ignore_index=True)
    return sparse.vstack(tables) if sparse.issparse(tables[0]) else np.vstack(tables)


def _sample_of_dask(given: _Arguments, arms: Arms) -> _Arguments:
    import dask

    whole_rows = given.X.rechunk({1: -1}) if hasattr(given.X, "rechunk") else given.X
    tables = dask_partitions(whole_rows)
    named = {"treatment t": given.t, "sample_weight": given.sample_weight, "groups": given.groups}
    columns = [partitions_like(collection, name, "X", len(tables)) for name, collection in named.items()]
    chances = _sampling_chances(np.array([arms.control_rows, arms.treated_rows]))

    tasks = []
    for number, part in enumerate(zip(tables, *columns, strict=True)):
        tasks.append(dask.delayed(_sample_partition)(number, chances, *part))
    samples = dask.compute(*tasks)
    return _Arguments(
        X=_stack_tables([sample.X for sample in samples]),
        t=np.concatenate([sample.t for sample in samples]),
        sample_weight=np.concatenate([sample.sample_weight for sample in samples]),
        groups=None if given.groups is None else np.concatenate([sample.groups for sample in samples]),
    )


def _write_out_counts(rows: TreatmentRows) -> TreatmentRows:
    """Return counted rows, each as often as it is in a bounded sample, with weights that make up for the rest."""
    rows_that_fit = max(_MOST_CELLS // rows.X.schema.width, len(rows.t))
    arm_chances = _sampling_chances(np.bincount(rows.t, rows.w), min(_SAMPLE_ROWS, rows_that_fit))
    chances = arm_chances[rows.t]
    copies = np.random.default_rng(0).binomial(rows.w.astype(np.int64), chances)
    source = np.repeat(np.arange(len(rows.t)), copies)
    groups = None if rows.groups is None else rows.groups[source]
    return TreatmentRows(rows.X.take(source), rows.t[source], 1 / chances[source], groups, rows.arms)


def read_treatment_rows(
    X: TableLike, t: ArrayLike, sample_weight: ArrayLike | None, groups: ArrayLike | None
) -> TreatmentRows:
    """Return validated covariates, treatment, weights and clusters, and the arms' sizes in the whole table.

    Where the weights count repeated rows, those rows are written out, since a search must know how many there are.
    """
    if hasattr(X, "get_label"):
        raise ValueError(f"X is a {type(X).__name__}; pass the covariates themselves")
    if is_on_dask(t) and not is_on_dask(X):
        raise ValueError("X must be a Dask collection, as treatment t is")
    arms = count_arms(t, sample_weight)
    given = _Arguments(X, t, sample_weight, groups)
    if is_on_dask(X):
        given = _sample_of_dask(given, arms)

    labels = check_treatment(given.t)
    data = read_covariates(given.X, labels)
    given.check_aligned()
    w = check_arm_weights(given.sample_weight, labels)
    if sample_weight is not None:
        warn_of_codes(w, "sample_weight")
    rows = TreatmentRows(data, labels, w, check_groups(given.groups), arms)
    are_counts = arms.unit == 1 and w.max() > 1 and not (w % 1).any()
    return _write_out_counts(rows) if are_counts else rows
