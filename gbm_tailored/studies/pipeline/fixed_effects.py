"""The fixed-effects correction, for studies whose covariates name the clusters."""

from __future__ import annotations

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Study
from ..._core.rows.sums import ClusterSums


def with_cluster_levels(study: Blocks[Study], outcomes: Blocks[np.ndarray]) -> Blocks[np.ndarray]:
    """Return predicted `outcomes`, shape (2, n), corrected by a fixed-effects regression of their residuals.

    A model shrinks a small cluster's level, and takes the rest of it for an effect of the treatment. So each row gets
    the mean residual of the other rows in its cluster, after the residuals' slope in the treatment within clusters.
    """
    pairs = study.combine(outcomes, lambda rows, mu: (rows.with_outcome(), mu))

    def parts(rows: Study, mu: np.ndarray) -> list[np.ndarray]:
        residuals = rows.y - np.where(rows.t, mu[1], mu[0])
        return [rows.w, rows.w * rows.t, rows.w * residuals, rows.w * rows.t * residuals]

    def cluster_sums(pair: tuple[Study, np.ndarray]) -> ClusterSums:
        assert pair[0].groups is not None
        return ClusterSums.of(pair[0].groups, *parts(*pair))

    sums = pairs.sum(cluster_sums)
    weight, treated, residual, treated_residual = sums.parts
    share = safe_divide(treated, weight)
    slope = (treated_residual - share * residual).sum() / ((treated * (1 - share)).sum() or np.inf)
    low = min(pairs.each(lambda pair: pair[0].y.min(initial=np.inf)))
    high = max(pairs.each(lambda pair: pair[0].y.max(initial=-np.inf)))

    def corrected(pair: tuple[Study, np.ndarray], sums: ClusterSums) -> np.ndarray:
        rows, mu = pair
        assert rows.groups is not None
        weight, treated, residual, _ = np.subtract(sums.for_rows(rows.groups), parts(rows, mu))
        level = safe_divide(residual - slope * treated, weight.round(9))
        return (mu + level + [[0], [slope]]).clip(np.minimum(mu, low), np.maximum(mu, high))

    return pairs.store(corrected, sums)
