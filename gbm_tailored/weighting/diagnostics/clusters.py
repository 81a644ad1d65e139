"""How much less clustered rows say than independent ones, and whether the cluster confounds."""

from __future__ import annotations

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import PredictedOutcomes, Scored
from ..._core.rows.sums import by_cluster, has_clusters
from ..._core.warnings import BiasWarning

#: The cluster plainly confounds if the bias is this many of its own standard errors, which chance gives once in 200.
_EVIDENCE = 2.8
#: The bias must also be this many of the estimate's standard errors, at which a 95% interval covers 92%.
_LEAST_BIAS = 0.5


def _sum_of_squares(values: np.ndarray) -> float:
    return values @ values


def rows_per_unit(study: Blocks[Scored]) -> float:
    """Return the rows that count as one independent observation at worst: by unequal weights, and in clusters."""
    count = study.sum(lambda rows: rows.sizes().sum())
    total = study.sum(lambda rows: rows.w.sum())
    if has_clusters(study):
        squared_shares = by_cluster(study, lambda rows: [rows.w / total], _sum_of_squares)
    else:
        squared_shares = study.sum(lambda rows: safe_divide((rows.w / total) ** 2, rows.multiplicity()).sum())
    return float(count * squared_shares)


def design_effect(study: Blocks[Scored]) -> float:
    """Return the rows that count as one draw of the treatment: from 1 up to a cluster's size, if all are alike."""
    if not has_clusters(study):
        return 1.0

    def residuals(rows: Scored) -> np.ndarray:
        return rows.w * (rows.t - rows.p)

    clustered = by_cluster(study, lambda rows: [residuals(rows)], _sum_of_squares)
    independent = study.sum(lambda rows: safe_divide(residuals(rows) ** 2, rows.multiplicity()).sum())
    return max(float(clustered / independent), 1.0)


def _cluster_biases(
    signed_weight: np.ndarray,
    residual: np.ndarray,
    own_product: np.ndarray,
    weight: np.ndarray,
    squared_weight: np.ndarray,
) -> tuple[float, float]:
    """Return the bias and its standard error, from each cluster's sums of the parts in `cluster_confounds`."""
    weight_of_others = (weight - safe_divide(squared_weight, weight)).round(9)
    biases = safe_divide(signed_weight * residual - own_product, weight_of_others)
    return biases.sum(), np.sqrt(biases @ biases)


def cluster_confounds(study: Blocks[PredictedOutcomes], estimand: str, std_error: float) -> list[Warning]:
    """Return a warning if a row's treatment goes with the residuals of the other rows in its cluster.

    The product of the two is the change in AIPW, were each prediction given the mean of those residuals.
    """
    if not has_clusters(study):
        return []
    total = study.sum(lambda rows: rows.target(estimand).sum())

    def parts(rows: PredictedOutcomes) -> list[np.ndarray]:
        control, treated = rows.arm_weights(estimand)
        signed_weight = (treated - control) / total
        weight = rows.w * (treated + control > 0)
        residual = weight * rows.residuals()
        return [signed_weight, residual, signed_weight * residual, weight, weight**2]

    bias, error = by_cluster(study, parts, _cluster_biases)
    if abs(bias) <= max(_EVIDENCE * error, _LEAST_BIAS * std_error):
        return []
    message = (
        "The cluster confounds: clusters in which more rows are treated also differ in their outcomes, which moves "
        f"the estimate by about {bias:.3g}. Add the column of groups to the covariates as well; the effect is then "
        "estimated within clusters."
    )
    return [BiasWarning(message)]
