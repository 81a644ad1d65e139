"""The one way in: from a call's table and roles to a validated study, wherever the rows live.

A back end summarises each block of rows, derives one coding from the sum, and reads each block under it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.inputs.columns import as_frame
from .._core.inputs.covariates import Covariates
from .._core.inputs.encoding import RawTable, learn_covariates
from .._core.inputs.request import Columns, Request, ScoreCheck
from .._core.inputs.role_coding import RoleCoding, RoleSummary
from .._core.inputs.roles import Roles, look_up_columns
from .._core.inputs.validation import as_vector, check_aligned, check_scores
from .._core.rows.blocks import Blocks
from .._core.rows.counts import cut_into_pieces, for_pieces
from .._core.rows.records import Design, Study
from .._core.types import Label, TableLike
from .cross_fitting.backend import Backend
from .cross_fitting.clusters import NamedClusters, find_named_clusters
from .cross_fitting.fitting import CrossFitter
from .cross_fitting.folds import FoldPlan, Folds, assign_folds_within
from .cross_fitting.memory import MemoryBackend
from .cross_fitting.other_models import picks_own_columns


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
    #: Of the columns that are not read as they stand, or may not be meant so. They have not been issued yet.
    warnings: list[Warning]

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
class BlockReader:
    """Reads each block of a table under the one `coding` of its roles."""

    coding: RoleCoding
    plan: FoldPlan

    def rows(self, X: Covariates, fields: Mapping[str, Any], groups: np.ndarray | None, offset: int = 0) -> Any:
        """Return one block: a `Study`, or a `Design` if the roles' `fields` hold no outcome."""
        record = Study if "y" in fields else Design
        rows = record(X=X, groups=groups, offset=offset, **fields)
        if not self.coding.request.has_counts:
            return rows
        if not self.plan.is_number:
            raise ValueError('with weight_kind="count", folds must be a number, since the folds split each count')
        return cut_into_pieces(rows, self.coding.total_weight, self.plan.count, self.plan.seed)

    def scores(self, rows: Design, values: Columns, check: ScoreCheck) -> np.ndarray:
        """Return the known scores of one block."""
        return for_pieces(rows, self.coding.request.scores(values, self.coding.arms, check))

    def reading(
        self,
        backend: Backend,
        study: Blocks[Study],
        known: Blocks[np.ndarray] | None,
        roles: Roles,
        covariate_warnings: list[Warning],
    ) -> Reading:
        """Return the blocks as one study, whose positive weights average 1."""
        total, count = study.sum(lambda rows: np.array([rows.w.sum(), np.count_nonzero(rows.w)]))
        mean_weight = total / count
        may_be_counts = self.coding.request.weight_kind is None and _look_like_counts(study, mean_weight)
        if mean_weight != 1:
            study = study.map(lambda rows: replace(rows, w=rows.w / mean_weight))
        clusters = find_named_clusters(study, backend.schema, self.coding.request.groups)
        warnings = covariate_warnings + self.coding.warnings
        return Reading(backend, study, known, self.coding.arms, roles, clusters, may_be_counts, warnings)


def _look_like_counts(study: Blocks[Study], mean_weight: float) -> bool:
    """Say if the weights are whole numbers, and not all equal."""
    has_fractions = any(study.each(lambda rows: (rows.w % 1).any()))
    largest = max(study.each(lambda rows: rows.w.max(initial=0)))
    return bool(largest > mean_weight and not has_fractions)


def read_table(
    X: TableLike, request: Request, plan: FoldPlan, check_known: ScoreCheck = check_scores, n_jobs: int | None = None
) -> Reading:
    """Validate and encode a table in memory. `n_jobs` is the threads that its back end may use."""
    X, values = look_up_columns(X, request.covariates, request.columns())
    table = RawTable.read(X, may_lack_columns="outcome" in values)
    named_columns = {request.name(role): column for role, column in values.items()}
    check_aligned({"X": X} | named_columns)
    coding = RoleCoding.of(RoleSummary.of(values, request), request)
    fields = coding.fields(values)

    cluster_labels = None
    cluster_codes = None
    if "groups" in values:
        cluster_labels = as_vector(values["groups"], "groups")
        cluster_codes = coding.labelled(values, "groups").codes
    data, covariate_warnings = learn_covariates(table, coding.targets(fields), cluster_labels)

    reader = BlockReader(coding, plan)
    rows = reader.rows(data.detached_from(X), fields, cluster_codes)
    known = None
    if request.propensity is not None:
        known = Blocks(reader.scores(rows, values, check_known))

    backend = MemoryBackend.of(X, rows.X, n_jobs)
    if as_frame(X) is not None:
        backend = replace(backend, source=rows.source)
    return reader.reading(backend, Blocks(rows), known, request.roles(), covariate_warnings)
