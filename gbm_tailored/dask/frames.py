"""Validate and encode a Dask data frame, partition by partition, under one schema."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from .._analysis import Options
from .._columns import Column, as_frame, check_text, id_error, read_frame
from .._covariates import Covariates, Schema, find_missing, sorted_levels, stack_columns
from .._folds import check_arm_sizes
from .._roles import check_no_copies, describe
from .._sample import Rows
from .._validation import check_arm_totals, check_vector, check_weights, distinct_values, missing_mask, treated_value
from .cluster import Cluster, DistributedSample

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
    arm_rows: dict[Any, int] = field(default_factory=dict)
    arm_weights: dict[Any, float] = field(default_factory=dict)
    weighted_rows: int = 0
    kinds: dict[int, str] = field(default_factory=dict)
    levels: dict[int, set[Any]] = field(default_factory=dict)
    incomplete: set[int] = field(default_factory=set)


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
        values, codes = distinct_values(part[layout.treatment], name)
        if len(values) > 2:
            treated_value(values.tolist(), None, name)
        w = layout.weights(part)
        survey.arm_rows = dict(zip(values.tolist(), np.bincount(codes).tolist(), strict=True))
        survey.arm_weights = dict(zip(values.tolist(), np.bincount(codes, w).tolist(), strict=True))
        survey.weighted_rows = int(np.count_nonzero(w))
        for j, column in enumerate(layout.columns(part)):
            gaps = missing_mask(column.values)
            if gaps.any():
                survey.incomplete.add(j)
            if not gaps.all():
                survey.kinds[j] = column.kind
                if column.kind != "number":
                    survey.levels[j] = set(islice(column.levels(), MAX_LEVELS + 1))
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
    return Schema(len(names), names, categories, sorted(set().union(*(s.incomplete for s in surveys))))


@dataclass(frozen=True)
class _Encoder:
    layout: Layout
    schema: Schema
    options: Options
    treated: Any
    mean_weight: float
    folds: int
    seed: int

    def _scores(self, part: Any) -> np.ndarray:
        known = self.layout.propensity
        if known is None:
            return np.empty(0)
        values = np.full(len(part), known) if isinstance(known, float) else part[known]
        return self.options.check_scores(values, describe("propensity", known))

    def encode(self, part: Any, number: int, before: tuple[int, int]) -> Rows:
        """`before` counts each arm's rows in earlier partitions."""
        layout, schema, t = self.layout, self.schema, np.zeros(0, dtype=np.int64)
        if not len(part):
            none = np.empty(0)
            return Rows(t, none, none, none, X=Covariates(np.empty((0, schema.width)), schema), fold=t)
        with _in_partition(number):
            t = (np.asarray(part[layout.treatment]) == self.treated).astype(np.int64)
            y = check_vector(part[layout.outcome], describe("outcome", layout.outcome))
            values = stack_columns(layout.columns(part), schema.categories)
            find_missing(values, schema.names)
            p, w = self._scores(part), layout.weights(part) / self.mean_weight
        # Each arm is dealt out in turn, going on from the last partition, so even tiny partitions fill all folds.
        rng, fold = np.random.default_rng([self.seed, number]), np.empty(len(t), dtype=np.int32)
        for arm in (0, 1):
            fold[t == arm] = (before[arm] + rng.permutation(np.count_nonzero(t == arm))) % self.folds
        return Rows(t, y, p, w, X=Covariates(values, schema), offset=sum(before), fold=fold)


def read_partitions(
    cluster: Cluster, frame: Any, layout: Layout, options: Options, treated: Any, folds: int, seed: int
) -> tuple[DistributedSample, Schema, list[Any]]:
    """Return the encoded sample, its schema, and a future of each partition's index."""
    parts = cluster.client.compute(frame.to_delayed())
    surveys = cluster.gather([cluster.submit(_survey, part, k, layout) for k, part in enumerate(parts)])
    if not any(survey.rows for survey in surveys):
        raise ValueError("X is empty: the frame has no rows")
    schema = _schema(surveys, layout.covariates)

    weights: Counter[Any] = Counter()
    for survey in surveys:
        weights.update(survey.arm_weights)
    levels = sorted_levels(weights)
    treated = treated_value(levels, treated, describe("treatment", layout.treatment))
    arms = sorted(levels, key=lambda level: level == treated)
    check_arm_totals(weights[arms[0]], weights[arms[1]], "sample_weight")
    counts = np.cumsum([[0, 0], *([s.arm_rows.get(arm, 0) for arm in arms] for s in surveys)], axis=0).tolist()
    check_arm_sizes(counts[-1], folds)

    mean_weight = weights.total() / sum(survey.weighted_rows for survey in surveys)
    encode = _Encoder(layout, schema, options, treated, mean_weight, folds, seed).encode
    homes = np.cumsum([survey.rows > 0 for survey in surveys]).tolist()
    blocks = [cluster.submit(encode, part, k, tuple(counts[k]), home=homes[k]) for k, part in enumerate(parts)]
    sample = DistributedSample(cluster, blocks)
    check_no_copies(sample, schema)
    return sample, schema, [cluster.submit(lambda part: part.index, part) for part in parts]
