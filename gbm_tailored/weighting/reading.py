"""The one way in: from a call's table and roles to a validated study, wherever the rows live.

A back end tallies each block of rows, derives one `Coding` from the sum, and reads each block under it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.inputs.columns import as_frame
from .._core.inputs.covariates import Covariates, sorted_levels
from .._core.inputs.encoding import read_covariates
from .._core.inputs.request import Request
from .._core.inputs.roles import Roles, look_up_columns
from .._core.inputs.validation import (
    as_vector,
    check_aligned,
    check_arm_totals,
    check_groups,
    check_scores,
    distinct_values,
    treated_value,
)
from .._core.rows.blocks import Blocks
from .._core.rows.counts import cut_into_pieces, for_pieces
from .._core.rows.records import Design, Study
from .._core.rows.sums import Sums
from .._core.types import Label, TableLike
from .cross_fitting.backend import Backend
from .cross_fitting.clusters import NamedClusters, find_named_clusters
from .cross_fitting.fitting import CrossFitter
from .cross_fitting.folds import FoldPlan, Folds, assign_folds_within
from .cross_fitting.memory import MemoryBackend
from .cross_fitting.other_models import picks_own_columns

#: One block's columns, by role.
Columns: TypeAlias = Mapping[str, ArrayLike]
#: Validates scores, and names them in its errors.
ScoreCheck: TypeAlias = Callable[[ArrayLike, str], np.ndarray]


@dataclass(frozen=True)
class Reading:
    """A validated study, and what was learnt about it while it was read."""

    backend: Backend
    #: Its `t` holds positions in `arms`; with two arms, 1 is treated. Without an outcome, the blocks are `Design`s.
    study: Blocks[Study]
    #: The scores that the call gave, if any: with many arms, a column for each.
    known: Blocks[np.ndarray] | None
    #: The treatment's labels.
    arms: list[Label]
    roles: Roles
    clusters: NamedClusters
    #: The weights are unequal whole numbers, and their kind was not given.
    may_be_counts: bool

    def _assign_folds(self, plan: FoldPlan, seed: int, split_clusters: bool) -> Blocks[Folds]:
        study = self.study
        if split_clusters and plan.is_number:
            return assign_folds_within(study, lambda rows: rows.groups, plan.count, seed)
        are_pieces = study.each(lambda rows: rows.count is not None and rows.groups is None)
        if all(are_pieces):
            return assign_folds_within(study, lambda rows: rows.source, plan.count, seed)
        return self.backend.assign_folds(study, plan.folds, seed)

    def cross_fitters(self, plan: FoldPlan, *models: object) -> list[CrossFitter]:
        """Assign the rows to folds, and return a fitter for each repeat. `models` are those that the user gave.

        Models learn large named clusters, which the folds therefore split. Of a matched set they could only learn the
        other rows' noise, so the sets stay whole and their names are hidden, unless a model picks its own columns.
        """
        clusters = self.clusters
        fill_the_folds = clusters.matched_sets >= (plan.count if plan.is_number else 1)
        matched_sets = fill_the_folds and not any(map(picks_own_columns, models))
        are_learnt = clusters.are_compared_within and not matched_sets
        return [
            CrossFitter(
                self.backend,
                self._assign_folds(plan, seed, split_clusters=are_learnt),
                seed,
                within_clusters=clusters.are_compared_within,
                ignored=() if are_learnt else clusters.columns,
            )
            for seed in plan.seeds
        ]


@dataclass(frozen=True)
class Tally(Sums):
    """The total weight of each of the treatment's labels."""

    weights: dict[Label, float]

    @classmethod
    def of(cls, values: Columns, request: Request) -> Tally:
        """Tally one block."""
        distinct, codes = distinct_values(values["treatment"], request.name("treatment"))
        labels = distinct.tolist()
        request.check_arm_count(labels)
        totals = np.bincount(codes, request.weights(values))
        return cls(dict(zip(labels, totals.tolist(), strict=True)))

    def __add__(self, other: Tally) -> Tally:
        weights = dict(self.weights)
        for label, weight in other.weights.items():
            weights[label] = weights.get(label, 0.0) + weight
        return Tally(weights)


@dataclass(frozen=True)
class Coding:
    """What all blocks must agree on: the order of the arms, and the total weight."""

    request: Request
    plan: FoldPlan
    arms: list[Label]
    total_weight: float

    @classmethod
    def of(cls, tally: Tally, request: Request, plan: FoldPlan) -> Coding:
        """Return the coding of a table, given the `tally` of all its blocks."""
        arms = sorted_levels(tally.weights)
        request.check_arm_count(arms)
        if not request.many_arms:
            treated = treated_value(arms, request.treated, request.name("treatment"))
            arms.sort(key=lambda label: label == treated)
            check_arm_totals(tally.weights[arms[0]], tally.weights[arms[1]], request.name("sample_weight"))
        return cls(request, plan, arms, sum(tally.weights.values()))

    def _arm_codes(self, treatment: ArrayLike) -> np.ndarray:
        labels, codes = distinct_values(treatment, self.request.name("treatment"))
        arm_of_label = [self.arms.index(label) for label in labels.tolist()]
        return np.array(arm_of_label, dtype=np.int64)[codes]

    def rows(self, X: Covariates, values: Columns, groups: np.ndarray | None, offset: int = 0) -> Any:
        """Return one block: a `Study`, or a `Design` if there is no outcome. `groups` holds its clusters' codes."""
        request = self.request
        t = self._arm_codes(values["treatment"])
        rows = Design(X=X, t=t, w=request.weights(values), groups=groups, offset=offset)
        if "outcome" in values:
            rows = Study(**rows.parts(), **request.outcome(values))
        if not request.has_counts:
            return rows
        if not self.plan.is_number:
            raise ValueError('with weight_kind="count", folds must be a number, since the folds split each count')
        return cut_into_pieces(rows, self.total_weight, self.plan.count, self.plan.seed)

    def scores(self, rows: Design, values: Columns, check: ScoreCheck) -> np.ndarray:
        """Return the known scores of one block."""
        return for_pieces(rows, self.request.scores(values, self.arms, check))

    def reading(self, backend: Backend, study: Blocks[Study], known: Blocks[np.ndarray] | None) -> Reading:
        """Return the blocks as one study, whose positive weights average 1."""
        total, count = study.sum(lambda rows: np.array([rows.w.sum(), np.count_nonzero(rows.w)]))
        mean_weight = total / count
        may_be_counts = self.request.weight_kind is None and _look_like_counts(study, mean_weight)
        if mean_weight != 1:
            study = study.map(lambda rows: replace(rows, w=rows.w / mean_weight))
        clusters = find_named_clusters(study, backend.schema, self.request.groups)
        return Reading(backend, study, known, self.arms, self.request.roles(), clusters, may_be_counts)


def _look_like_counts(study: Blocks[Study], mean_weight: float) -> bool:
    """Say if the weights are whole numbers, and not all equal."""
    has_fractions = any(study.each(lambda rows: (rows.w % 1).any()))
    largest = max(study.each(lambda rows: rows.w.max(initial=0)))
    return bool(largest > mean_weight and not has_fractions)


def _with_clusters_as_categories(data: Covariates, groups: ArrayLike) -> Covariates:
    """Return the covariates with any column that repeats the clusters' labels as categories, even if it is numeric."""
    labels = as_vector(groups, "groups")
    if data.schema.sparse or labels.dtype.kind not in "iuf":
        return data
    for column in data.schema.numeric:
        values = data.values[:, column]
        if values[0] == labels[0] and (values == labels).all():
            data = data.with_categories(column)
    return data


def read_table(
    X: TableLike, request: Request, plan: FoldPlan, check_known: ScoreCheck = check_scores, n_jobs: int | None = None
) -> Reading:
    """Validate and encode a table in memory. `n_jobs` is the threads that its back end may use."""
    X, values = look_up_columns(X, request.covariates, request.columns())
    data = read_covariates(X).detached_from(X)
    named_columns = {request.name(role): column for role, column in values.items()}
    check_aligned({"X": X} | named_columns)
    coding = Coding.of(Tally.of(values, request), request, plan)

    groups = check_groups(values.get("groups"), request.name("groups"))
    if groups is not None:
        data = _with_clusters_as_categories(data, values["groups"])
    rows = coding.rows(data, values, groups)
    known = None
    if request.propensity is not None:
        known = Blocks(coding.scores(rows, values, check_known))

    backend = MemoryBackend.of(X, rows.X, n_jobs)
    if as_frame(X) is not None:
        backend = replace(backend, source=rows.source)
    return coding.reading(backend, Blocks(rows), known)
