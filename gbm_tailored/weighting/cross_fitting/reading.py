"""The one way in: from a call's table and roles to a validated study, wherever the rows live.

A back end tallies each block of rows, derives one `Coding` from the sum, and reads each block under it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.inputs.columns import as_frame
from ..._core.inputs.covariates import Covariates, sorted_levels
from ..._core.inputs.encoding import read_covariates
from ..._core.inputs.request import Request
from ..._core.inputs.roles import Roles, look_up_columns
from ..._core.inputs.validation import (
    as_vector,
    check_aligned,
    check_arm_totals,
    check_groups,
    distinct_values,
    treated_value,
)
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import cut_into_pieces, for_pieces
from ..._core.rows.records import Design, Study
from ..._core.rows.sums import Sums
from ...studies.pipeline.clusters import NamedClusters, find_named_clusters
from ...studies.pipeline.options import Options
from .backend import Backend
from .memory import MemoryBackend


@dataclass(frozen=True)
class Reading:
    """A validated study. Its `t` holds positions in `arms`, the treatment's labels; with two arms, 1 is treated.

    Without an outcome, the blocks are `Design`s. `known` holds any given scores: with many arms, a column for each.
    """

    backend: Backend
    study: Blocks[Study]
    known: Blocks[np.ndarray] | None
    arms: list[Any]
    roles: Roles
    clusters: NamedClusters
    #: The weights are unequal whole numbers, and their kind was not given.
    may_be_counts: bool


@dataclass(frozen=True)
class Tally(Sums):
    """The total weight of each of the treatment's labels."""

    weights: dict[Any, float]

    @classmethod
    def of(cls, values: Mapping[str, Any], request: Request) -> Tally:
        """`values` holds one block's columns, by role."""
        labels, codes = distinct_values(values["treatment"], request.name("treatment"))
        request.check_arm_count(labels.tolist())
        return cls(dict(zip(labels.tolist(), np.bincount(codes, request.weights(values)).tolist(), strict=True)))

    def __add__(self, other: Tally) -> Tally:
        weights: Any = Counter(self.weights)
        weights.update(other.weights)
        return Tally(dict(weights))


@dataclass(frozen=True)
class Coding:
    """What all blocks must agree on: the order of the arms, and the total weight."""

    request: Request
    options: Options
    arms: list[Any]
    total_weight: float

    @classmethod
    def of(cls, tally: Tally, request: Request, options: Options) -> Coding:
        arms = sorted_levels(tally.weights)
        request.check_arm_count(arms)
        if not request.many_arms:
            treated = treated_value(arms, request.treated, request.name("treatment"))
            arms.sort(key=lambda label: label == treated)
            check_arm_totals(tally.weights[arms[0]], tally.weights[arms[1]], request.name("sample_weight"))
        return cls(request, options, arms, sum(tally.weights.values()))

    def rows(self, X: Covariates, values: Mapping[str, Any], groups: np.ndarray | None, offset: int = 0) -> Any:
        """Return one block of the study. `groups` holds its clusters' codes."""
        request, options = self.request, self.options
        labels, codes = distinct_values(values["treatment"], request.name("treatment"))
        t = np.array([self.arms.index(label) for label in labels.tolist()], dtype=np.int64)[codes]
        rows = Design(X=X, t=t, w=request.weights(values), groups=groups, offset=offset)
        if "outcome" in values:
            rows = Study(**rows.parts(), **request.outcome(values))
        if request.has_counts:
            rows = cut_into_pieces(rows, self.total_weight, options.fold_count(), options.seed)
        return rows

    def scores(self, rows: Design, values: Mapping[str, Any]) -> np.ndarray:
        """Return the known scores of one block."""
        return for_pieces(rows, self.request.scores(values, self.arms, self.options.check_scores))

    def reading(self, backend: Backend, study: Blocks[Study], known: Blocks[np.ndarray] | None) -> Reading:
        """Return the blocks as one study, whose positive weights average 1."""
        total, count = study.sum(lambda rows: np.array([rows.w.sum(), np.count_nonzero(rows.w)]))
        are_whole = all(study.each(lambda rows: not (rows.w % 1).any()))
        are_unequal = max(study.each(lambda rows: rows.w.max(initial=0))) > total / count
        may_be_counts = self.request.weight_kind is None and are_whole and bool(are_unequal)
        if total != count:
            study = study.map(lambda rows: replace(rows, w=rows.w / (total / count)))
        clusters = find_named_clusters(study, backend.schema)
        return Reading(backend, study, known, self.arms, self.request.roles(), clusters, may_be_counts)


def _with_clusters_as_categories(data: Covariates, labels: Any) -> Covariates:
    """A covariate that repeats the clusters' labels holds names, even if they are numbers."""
    labels = as_vector(labels, "groups")
    if data.schema.sparse or labels.dtype.kind not in "iuf":
        return data
    for column in data.schema.numeric:
        if data.values[0, column] == labels[0] and (data.values[:, column] == labels).all():
            data = data.with_categories(column)
    return data


def read_table(X: Any, request: Request, options: Options) -> Reading:
    """Validate and encode a table in memory."""
    X, values = look_up_columns(X, request.covariates, request.columns())
    data = read_covariates(X).detached_from(X)
    check_aligned({"X": X} | {request.name(role): column for role, column in values.items()})
    coding = Coding.of(Tally.of(values, request), request, options)
    groups = check_groups(values.get("groups"), request.name("groups"))
    if groups is not None:
        data = _with_clusters_as_categories(data, values["groups"])
    rows = coding.rows(data, values, groups)
    known = None if request.propensity is None else Blocks(coding.scores(rows, values))
    backend = MemoryBackend.of(X, rows.X, options.n_jobs)
    if as_frame(X) is not None:
        backend = replace(backend, source=rows.source)
    return coding.reading(backend, Blocks(rows), known)
