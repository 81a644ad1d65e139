"""What the analysis adds to the outcome models' predictions, where the covariates name the clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.rows.sums import ClusterSums
from ...weighting.cross_fitting.clusters import find_named_clusters
from ...weighting.estimators.rare_events import outcome_range
from ..pipeline.fitting_record import Fitting
from ..pipeline.split import CrossFit


def _additions(fit: CrossFit) -> Blocks[tuple[FittedStudy, np.ndarray]]:
    """Return the rows, with what was added to their two predictions, shape (2, n)."""
    assert fit.own_outcomes is not None
    return fit.study.combine(fit.own_outcomes, lambda rows, own: (rows, [rows.mu0, rows.mu1] - own))


def mean_addition(fits: Sequence[CrossFit]) -> np.ndarray:
    """Return what was added to the mean row's predictions, without and with treatment."""
    if fits[0].own_outcomes is None:
        return np.zeros(2)
    total = sum(_additions(fit).sum(lambda pair: pair[1] @ pair[0].w) for fit in fits)
    return np.divide(total, sum(fit.study.sum(lambda rows: rows.w.sum()) for fit in fits))


def _keys(data: Covariates, columns: Sequence[int]) -> np.ndarray:
    """Return a 64-bit hash of each row's codes, or dummies, in these columns."""
    values = data.values[:, list(columns)]
    cells = values.data if data.schema.sparse else values
    cells[np.isnan(cells)] = -1
    return values.astype(np.int64) @ np.random.default_rng(0).integers(2**62, size=len(columns))


@dataclass(frozen=True)
class ClusterLevels:
    """The `additions`, shape (clusters, 2), by the sorted `keys` of the naming `columns`. A new cluster gets `mean`."""

    columns: tuple[int, ...]
    keys: np.ndarray
    additions: np.ndarray
    mean: np.ndarray
    outcome_range: tuple[float, float]

    @classmethod
    def of(cls, fitting: Fitting) -> ClusterLevels | None:
        """Return None if the analysis added nothing."""
        if fitting.fits[0].own_outcomes is None:
            return None
        columns = find_named_clusters(fitting.study, fitting.fitters[0].backend.schema).columns

        def by_key(pair: tuple[FittedStudy, np.ndarray]) -> ClusterSums:
            rows, added = pair
            return ClusterSums.of(_keys(rows.X, columns), rows.w, (rows.w * added).T)

        first, *others = (_additions(fit).sum(by_key) for fit in fitting.fits)
        sums = sum(others, first)
        weight, total = sums.parts
        seen = weight > 0
        additions = total[seen] / weight[seen, None]
        ends = outcome_range(fitting.fits[0].study)
        return cls(columns, sums.labels[seen], additions, mean_addition(fitting.fits), ends)

    def add_to(self, outcomes: np.ndarray, data: Covariates) -> np.ndarray:
        """Return predicted `outcomes`, shape (2, n), at the levels of their rows' clusters."""
        keys = _keys(data, self.columns)
        place = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        added = np.where(self.keys[place] == keys, self.additions[place].T, self.mean[:, None])
        low, high = self.outcome_range
        return (outcomes + added).clip(np.minimum(outcomes, low), np.maximum(outcomes, high))
