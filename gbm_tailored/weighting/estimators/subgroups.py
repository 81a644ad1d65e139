"""AIPW within subgroups, the joint error of those estimates, and the test that they are equal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import itemgetter

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc, ndtri

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import FittedStudy
from ..._core.types import FloatArray, IntArray
from .formulas import aipw_effect, aipw_terms
from .influence import as_estimate, spread_of
from .intervals import Estimate
from .rare_events import EventCounts, count_events


@dataclass(frozen=True)
class SubgroupEffects:
    """Each subgroup's effect and its count of rare events, and the `covariance` of the effects.

    A subgroup that lies in a single cluster has NaN as its standard error.
    """

    effects: list[Estimate]
    events: list[EventCounts | None]
    covariance: FloatArray


def _sorted_into_subgroups(rows: FittedStudy, count: int) -> list[FittedStudy]:
    """Return the rows of each of `count` subgroups, without their covariates. Later passes then read no other row."""
    assert rows.subgroup is not None
    order = np.argsort(rows.subgroup, kind="stable")
    ends = np.bincount(rows.subgroup, minlength=count).cumsum()
    light = replace(rows, X=Covariates(np.empty((len(order), 0)), rows.X.schema))
    return [light.take(members) for members in np.split(order, ends[:-1])]


def _is_one_cluster(members: Blocks[FittedStudy]) -> bool:
    def two_clusters(rows: FittedStudy) -> list[int]:
        return [] if rows.groups is None else np.unique(rows.groups[rows.w > 0])[:2].tolist()

    return len(set(members.sum(two_clusters))) == 1


def _count_events(
    members: Blocks[FittedStudy], estimand: str, event_size: Callable[[float, float], float]
) -> EventCounts | None:
    """Count a subgroup's rare events. It may have seen only small ones, so they count as at least `event_size`."""
    events = count_events(members, estimand)
    if events is None:
        return None
    size = max(events.mean_squared_size, event_size(*np.broadcast_to(events.usual, 2)))
    return replace(events, squared_size=size * max(events.events.sum(), 1))


def _effect(members: Blocks[FittedStudy], estimand: str, events: EventCounts | None) -> Estimate:
    effect = aipw_effect(members, estimand)
    if _is_one_cluster(members):
        return Estimate(float(effect.value), float("nan"), "aipw", estimand, clusters=1)
    added_variance = None if events is None else events.added_variance()
    return as_estimate(effect, members, "aipw", estimand, added_variance)


def _covariance(study: Blocks[FittedStudy], effects: list[Estimate], estimand: str) -> FloatArray:
    """Return the covariance of the subgroups' `effects`. Clusters that span subgroups make them correlated."""
    count = len(effects)
    values = np.array([effect.estimate for effect in effects])

    def population(rows: FittedStudy) -> FloatArray:
        assert rows.subgroup is not None
        return np.bincount(rows.subgroup, rows.target(estimand), count).astype(float)

    populations = study.sum(population)

    def influence(rows: FittedStudy) -> sparse.csr_matrix:
        terms = aipw_terms(rows, estimand)
        on_own_subgroup = (terms.top - values[rows.subgroup] * terms.bottom) / populations[rows.subgroup]
        lines = np.arange(len(rows.t))
        return sparse.csr_matrix((on_own_subgroup, (lines, rows.subgroup)), (len(lines), count))

    covariance = spread_of(study, influence, estimand).covariance
    np.fill_diagonal(covariance, [effect.std_error**2 for effect in effects])  # These hold the allowances too.
    return covariance


def estimate_subgroups(
    study: Blocks[FittedStudy], codes: Blocks[IntArray], count: int, estimand: str
) -> SubgroupEffects:
    """Return the AIPW estimates in `count` subgroups. `codes` holds each row's subgroup, as 0, 1, ..."""
    labelled = study.combine(codes, lambda rows, subgroup: replace(rows, subgroup=subgroup))
    in_subgroups = labelled.store(_sorted_into_subgroups, count)

    @cache
    def event_size(*usual: float) -> float:
        """Return the mean squared distance from each arm's `usual` outcome, of the whole study's other outcomes."""
        return study.sum(partial(EventCounts.of, estimand=estimand, usual=np.array(usual))).mean_squared_size

    effects = []
    events = []
    for code in range(count):
        members = in_subgroups.map(itemgetter(code))
        events.append(_count_events(members, estimand, event_size))
        effects.append(_effect(members, estimand, events[-1]))
    return SubgroupEffects(effects, events, _covariance(labelled, effects, estimand))


def on_normal_scale(effects: Sequence[Estimate], covariance: FloatArray) -> FloatArray:
    """Return the covariance under which each effect is as unusual, for a normal variable, as its own t test finds it.

    A test of many subgroups adds up their tails, so that even those of a t with 30 degrees of freedom matter.
    """
    errors = np.sqrt(covariance.diagonal())
    if not errors.all():
        return covariance
    values = np.array([effect.estimate for effect in effects])
    gaps = values - np.average(values, weights=errors**-2)

    p_values = []
    for effect, gap, error in zip(effects, gaps, errors, strict=True):
        dof = max(effect.effective_units - 1, 1)
        p_values.append(replace(effect, estimate=gap, std_error=error, dof=dof).p_value)
    normal_deviates = -ndtri(np.array(p_values) / 2)
    widening = np.maximum(safe_divide(np.abs(gaps) / errors, normal_deviates, 1.0), 1)
    return covariance * np.outer(widening, widening)


def equality_p_value(values: FloatArray, covariance: FloatArray, dof: float) -> float:
    """Return the p-value of Wald's test that all values are equal or, for a finite `dof`, of Hotelling's."""
    if len(values) < 2:
        return float("nan")
    contrasts = np.diff(np.eye(len(values)), axis=0)
    gaps = contrasts @ values
    gap_covariance = contrasts @ covariance @ contrasts.T
    rank = np.linalg.matrix_rank(gap_covariance)
    if rank == 0 or dof < rank:
        return float("nan")

    statistic = gaps @ np.linalg.pinv(gap_covariance, hermitian=True) @ gaps
    if dof == np.inf:
        return float(chdtrc(rank, statistic))
    residual_dof = dof - rank + 1
    return float(fdtrc(rank, residual_dof, statistic * residual_dof / (dof * rank)))
