"""Validate and encode a Dask data frame, partition by partition, under one schema."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._moved import forward
from ..analysis.options import Options
from ..inputs.columns import Column, as_frame, check_text, id_error, read_frame
from ..inputs.covariates import (
    Covariates,
    Schema,
    find_missing,
    find_offsets,
    similar_labels,
    sorted_levels,
    stack_columns,
)
from ..inputs.outcome import read_outcome
from ..inputs.roles import describe
from ..inputs.validation import (
    check_arm_totals,
    check_weights,
    distinct_values,
    missing_mask,
    treated_value,
)
from ..study.records import Study
from ..support.alerts import give
from .blocks import DistributedBlocks
from .cluster import Cluster

__getattr__ = forward(__name__)

#: A column with more levels than this counts as an ID, so that no whole column travels to the client.
MAX_LEVELS = 10_000


@dataclass(frozen=True)
class Layout:
    """The frame's columns by role. `propensity` is a column name, a constant score or None."""

    covariates: list[Any]
    treatment: Any
    outcome: Any
    sample_weight: Any
    propensity: Any
    groups: Any = None
    event: Any = None

    def columns(self, part: Any) -> list[Column]:
        return list(read_frame(as_frame(part[self.covariates])))

    def weights(self, part: Any) -> np.ndarray:
        if self.sample_weight is None:
            return np.ones(len(part))
        return check_weights(part[self.sample_weight], describe("sample_weight", self.sample_weight))


@dataclass
class _Survey:
    """What the client needs to know of one partition."""

    rows: int = 0
    arm_weights: dict[Any, float] = field(default_factory=dict)
    weighted_rows: int = 0
    kinds: dict[int, str] = field(default_factory=dict)
    levels: dict[int, set[Any]] = field(default_factory=dict)
    incomplete: set[int] = field(default_factory=set)
    offsets: dict[int, float] = field(default_factory=dict)


@contextmanager
def _in_partition(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} [in partition {number}]") from None


def _survey(part: Any, number: int, layout: Layout) -> _Survey:
    survey = _Survey(len(part))
    if not len(part):
        return survey
    with _in_partition(number):
        name = describe("treatment", layout.treatment)
        arms, codes = distinct_values(part[layout.treatment], name)
        if len(arms) > 2:
            treated_value(arms.tolist(), None, name)
        w = layout.weights(part)
        survey.arm_weights = dict(zip(arms.tolist(), np.bincount(codes, w).tolist(), strict=True))
        survey.weighted_rows = int(np.count_nonzero(w))
        for j, column in enumerate(layout.columns(part)):
            gaps = missing_mask(column.values)
            if gaps.any():
                survey.incomplete.add(j)
            if not gaps.all():
                survey.kinds[j] = column.kind
                if column.kind != "number":
                    survey.levels[j] = set(islice(column.levels(), MAX_LEVELS + 1))
                elif np.abs(values := column.values[~gaps].astype(float)).max() < np.finfo(np.float32).max:
                    survey.offsets.update((j, offset) for _, offset in find_offsets(values[:, None]))
    return survey


def _schema(surveys: list[_Survey], names: list[Any]) -> Schema:
    rows, categories = sum(survey.rows for survey in surveys), {}
    for j, name in enumerate(names):
        kinds = {survey.kinds[j] for survey in surveys if j in survey.kinds}
        if "number" in kinds and len(kinds) > 1:
            raise ValueError(f"column {name!r} of X holds numbers in some partitions and text in others")
        levels = set().union(*(survey.levels.get(j, ()) for survey in surveys))
        if "text" in kinds:
            check_text(name, levels, rows)
        if len(levels) > MAX_LEVELS:
            raise id_error(name, f"over {MAX_LEVELS}", rows, "leave it out")
        if levels:
            categories[j] = sorted_levels(levels)
    incomplete = sorted(set().union(*(survey.incomplete for survey in surveys)))
    offsets = {j: offset for survey in surveys for j, offset in survey.offsets.items()}
    return Schema(len(names), names, categories, incomplete, offsets=tuple(offsets.items()))


def _hashed_labels(values: Any, name: str) -> np.ndarray:
    """Return 64-bit codes that agree between partitions, whatever dtype each one holds the labels in."""
    labels, positions = distinct_values(values, name)
    plain = [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels.tolist()]
    return pd.util.hash_array(np.array(list(map(repr, plain)), dtype=object))[positions]


@dataclass(frozen=True)
class _Encoder:
    layout: Layout
    schema: Schema
    options: Options
    treated: Any
    mean_weight: float

    def scores(self, part: Any, number: int) -> np.ndarray:
        known = self.layout.propensity
        if not len(part):
            return np.empty(0)
        with _in_partition(number):
            values = np.full(len(part), known) if isinstance(known, float) else part[known]
            return self.options.check_scores(values, describe("propensity", known))

    def study(self, part: Any, number: int, offset: int) -> Study:
        layout, schema, clustered = self.layout, self.schema, self.layout.groups is not None
        gaps = self.options.response_model is not None
        if not len(part):
            X, none = Covariates(np.empty((0, schema.width)), schema), np.empty(0)
            groups = none.astype(np.uint64) if clustered else None
            return Study(
                X=X,
                t=none.astype(np.int64),
                y=none,
                observed=none > 0 if gaps else None,
                w=none,
                groups=groups,
                offset=offset,
            )
        with _in_partition(number):
            t = (np.asarray(part[layout.treatment]) == self.treated).astype(np.int64)
            y, observed = read_outcome(part[layout.outcome], describe("outcome", layout.outcome), layout.event, gaps)
            values = stack_columns(layout.columns(part), schema.categories)
            find_missing(values, schema.names)
            groups = _hashed_labels(part[layout.groups], describe("groups", layout.groups)) if clustered else None
            w = layout.weights(part) / self.mean_weight
        return Study(X=Covariates(values, schema), t=t, y=y, observed=observed, w=w, groups=groups, offset=offset)


@dataclass(frozen=True)
class EncodedFrame:
    """`known` holds the scores, if they are given, and `indexes` each partition's index."""

    study: DistributedBlocks[Study]
    schema: Schema
    known: DistributedBlocks[np.ndarray] | None
    indexes: DistributedBlocks[Any]


def read_frame_on(cluster: Cluster, frame: Any, layout: Layout, options: Options, treated: Any) -> EncodedFrame:
    parts = cluster.client.compute(frame.to_delayed())
    surveys = cluster.gather([cluster.submit(_survey, part, k, layout) for k, part in enumerate(parts)])
    if not any(survey.rows for survey in surveys):
        raise ValueError("X is empty: the frame has no rows")
    schema = _schema(surveys, layout.covariates)
    give(similar_labels(schema))

    weights: Counter[Any] = Counter()
    for survey in surveys:
        weights.update(survey.arm_weights)
    levels = sorted_levels(weights)
    treated = treated_value(levels, treated, describe("treatment", layout.treatment))
    control = next(level for level in levels if level != treated)
    check_arm_totals(weights[control], weights[treated], "sample_weight")

    mean_weight = weights.total() / sum(survey.weighted_rows for survey in surveys)
    encoder = _Encoder(layout, schema, options, treated, mean_weight)
    offsets = np.cumsum([0, *(survey.rows for survey in surveys)]).tolist()
    homes = np.cumsum([survey.rows > 0 for survey in surveys]).tolist()
    blocks = [cluster.submit(encoder.study, part, k, offsets[k], home=homes[k]) for k, part in enumerate(parts)]
    known = None
    if layout.propensity is not None:
        known = DistributedBlocks[np.ndarray](
            cluster, [cluster.submit(encoder.scores, p, k) for k, p in enumerate(parts)]
        )
    indexes = [cluster.submit(lambda part: part.index, part) for part in parts]
    return EncodedFrame(DistributedBlocks(cluster, blocks), schema, known, DistributedBlocks(cluster, indexes))
