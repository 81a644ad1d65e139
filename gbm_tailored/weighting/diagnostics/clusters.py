"""How much less clustered rows say than independent ones, and whether the cluster confounds."""

from __future__ import annotations

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import PredictedOutcomes, Scored
from ..._core.rows.sums import by_cluster, has_clusters
from ..._core.warnings import BiasWarning

#: The cluster plainly confounds if the bias is 2.8 of its own standard errors, and half of the estimate's.
_EVIDENCE, _LEAST_BIAS = 2.8, 0.5


def rows_per_unit(study: Blocks[Scored]) -> float:
    """Return the rows that count as one independent observation at worst: by unequal weights, and in clusters."""
    count, total = study.sum(lambda rows: rows.sizes().sum()), study.sum(lambda rows: rows.w.sum())
    if has_clusters(study):
        return float(count * by_cluster(study, lambda rows: [rows.w / total], lambda shares: shares @ shares))
    return float(count * study.sum(lambda rows: safe_divide((rows.w / total) ** 2, rows.multiplicity()).sum()))


def design_effect(study: Blocks[Scored]) -> float:
    """Return the rows that count as one draw of the treatment: from 1 up to a cluster's size, if all are alike."""
    if not has_clusters(study):
        return 1.0
    between = by_cluster(study, lambda rows: [rows.w * (rows.t - rows.p)], lambda sums: sums @ sums)
    alone = study.sum(lambda rows: safe_divide((rows.w * (rows.t - rows.p)) ** 2, rows.multiplicity()).sum())
    return max(float(between / alone), 1.0)


def cluster_confounds(study: Blocks[PredictedOutcomes], estimand: str, std_error: float) -> list[Warning]:
    """Warn if a row's treatment goes with the residuals of the other rows in its cluster.

    The product of the two is the change in AIPW, were each prediction given the mean of those residuals.
    """
    if not has_clusters(study):
        return []
    total = study.sum(lambda rows: rows.target(estimand).sum())

    def parts(rows: PredictedOutcomes) -> list[np.ndarray]:
        control, treated = rows.arm_weights(estimand)
        signed, w = (treated - control) / total, rows.w * (treated + control > 0)
        return [signed, w * rows.residuals(), signed * w * rows.residuals(), w, w**2]

    def bias_and_error(
        signed: np.ndarray, residual: np.ndarray, own: np.ndarray, weight: np.ndarray, squares: np.ndarray
    ) -> tuple[float, float]:
        others = (weight - safe_divide(squares, weight)).round(9)
        biases = safe_divide(signed * residual - own, others)
        return biases.sum(), np.sqrt(biases @ biases)

    bias, error = by_cluster(study, parts, bias_and_error)
    if abs(bias) <= max(_EVIDENCE * error, _LEAST_BIAS * std_error):
        return []
    message = (
        "The cluster confounds: clusters in which more rows are treated also differ in their outcomes, which moves "
        f"the estimate by about {bias:.3g}. Add the column of groups to the covariates as well; the effect is then "
        "estimated within clusters."
    )
    return [BiasWarning(message)]
