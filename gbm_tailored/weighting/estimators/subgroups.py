"""AIPW within subgroups, and the joint error of those estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc, ndtri

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import PredictedOutcomes
from .formulas import aipw_effect, aipw_terms
from .influence import as_estimate, spread_of
from .intervals import Estimate
from .rare_events import EventCounts, count_events


@dataclass(frozen=True)
class SubgroupEffect:
    effect: Estimate
    events: EventCounts | None


def subgroup_effect(
    study: Blocks[PredictedOutcomes], codes: Blocks[np.ndarray], code: int, estimand: str
) -> SubgroupEffect:
    members = study.combine(codes, lambda rows, group: replace(rows, w=rows.w * (group == code)))
    events = count_events(members, estimand, whole=study)
    added = None if events is None else events.added_variance()
    return SubgroupEffect(as_estimate(aipw_effect(members, estimand), members, "aipw", estimand, added), events)


def subgroup_covariance(
    study: Blocks[PredictedOutcomes], codes: Blocks[np.ndarray], effects: list[Estimate], estimand: str
) -> np.ndarray:
    """Return the covariance of the subgroups' `effects`. Clusters that span subgroups make them correlated."""
    values, count = np.array([effect.estimate for effect in effects]), len(effects)
    labelled = study.combine(codes, lambda rows, group: replace(rows, subgroup=group))
    totals = labelled.sum(lambda rows: np.bincount(_subgroup(rows), rows.target(estimand), count).astype(float))

    def influence(rows: PredictedOutcomes) -> sparse.csr_matrix:
        terms, group = aipw_terms(rows, estimand), _subgroup(rows)
        own = (terms.top - values[group] * terms.bottom) / totals[group]
        return sparse.csr_matrix((own, (np.arange(len(own)), group)), (len(own), count))

    covariance = spread_of(labelled, influence, estimand).covariance
    np.fill_diagonal(covariance, [effect.std_error**2 for effect in effects])  # These allow for rare events.
    return covariance


def _subgroup(rows: PredictedOutcomes) -> np.ndarray:
    assert rows.subgroup is not None
    return rows.subgroup


def on_normal_scale(effects: Sequence[Estimate], covariance: np.ndarray) -> np.ndarray:
    """Return the covariance under which each effect is as unusual, for a normal variable, as its own t test finds it.

    A test of many subgroups adds up their tails, so that even those of a t with 30 degrees of freedom matter.
    """
    values, errors = np.array([effect.estimate for effect in effects]), np.sqrt(covariance.diagonal())
    if not errors.all():
        return covariance
    gaps = values - np.average(values, weights=errors**-2)
    tests = [
        replace(effect, estimate=gap, std_error=error, dof=max(effect.effective_units - 1, 1))
        for effect, gap, error in zip(effects, gaps, errors, strict=True)
    ]
    normal = -ndtri(np.array([test.p_value for test in tests]) / 2)
    widening = np.maximum(safe_divide(np.abs(gaps) / errors, normal, 1.0), 1)
    return covariance * np.outer(widening, widening)


def equality_p_value(values: np.ndarray, covariance: np.ndarray, dof: float) -> float:
    """Return the p-value of Wald's test that all values are equal; for a finite `dof`, of Hotelling's."""
    if len(values) < 2:
        return float("nan")
    contrasts = np.diff(np.eye(len(values)), axis=0)
    gaps, spread = contrasts @ values, contrasts @ covariance @ contrasts.T
    statistic, rank = gaps @ np.linalg.pinv(spread, hermitian=True) @ gaps, np.linalg.matrix_rank(spread)
    if rank == 0 or dof < rank:
        return float("nan")
    if dof == np.inf:
        return float(chdtrc(rank, statistic))
    return float(fdtrc(rank, dof - rank + 1, statistic * (dof - rank + 1) / (dof * rank)))
