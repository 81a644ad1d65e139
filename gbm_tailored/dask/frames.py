"""Validate and encode a Dask data frame, partition by partition, under one schema."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import islice
from typing import Any

import dask.dataframe
import distributed
import numpy as np
import pandas as pd

from .._core.inputs.columns import Column, as_frame, check_text, id_error
from .._core.inputs.columns import read_frame as read_columns
from .._core.inputs.covariates import Covariates, Schema, plain_numbers, sorted_levels
from .._core.inputs.encoding import find_missing, find_offsets, similar_labels, stack_columns
from .._core.inputs.request import Request
from .._core.inputs.roles import choose_covariates, is_name
from .._core.inputs.validation import distinct_values, missing_mask
from .._core.rows.records import Study
from .._core.warnings import warn
from ..studies.pipeline.options import Options
from ..weighting.reading import Coding, Reading, ScoreCheck, Tally
from .backend import DaskBackend
from .blocks import DistributedBlocks
from .cluster import Cluster

#: A column with more levels than this counts as an ID, so that no whole column travels to the client.
MAX_LEVELS = 10_000


@dataclass(frozen=True)
class _Layout:
    """Where a partition holds the covariates, and the columns of the `request`."""

    covariates: list[Any]
    request: Request

    def columns(self, part: Any) -> list[Column]:
        return list(read_columns(as_frame(part[self.covariates])))

    def values(self, part: Any) -> dict[str, Any]:
        return {role: part[name] for role, name in self.request.columns().items()}


@dataclass
class _Survey:
    """What the client needs to know of one partition."""

    rows: int = 0
    tally: Tally = field(default_factory=lambda: Tally({}))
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


def _survey(part: Any, number: int, layout: _Layout) -> _Survey:
    survey = _Survey(len(part))
    if not len(part):
        return survey
    with _in_partition(number):
        survey.tally = Tally.of(layout.values(part), layout.request)
        for j, column in enumerate(layout.columns(part)):
            gaps = missing_mask(column.values)
            if gaps.any():
                survey.incomplete.add(j)
            if not gaps.all():
                survey.kinds[j] = column.kind
                if column.kind != "number" or column.name == layout.request.groups:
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
        if kinds == {"number"}:  # The clusters' labels are names, if they are few enough to list.
            levels = set(plain_numbers(levels)) if len(levels) <= MAX_LEVELS else set()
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
    return pd.util.hash_array(np.array(list(map(repr, plain_numbers(labels.tolist()))), dtype=object))[positions]


@dataclass(frozen=True)
class _Encoder:
    layout: _Layout
    schema: Schema
    coding: Coding
    check_scores: ScoreCheck

    def study(self, part: Any, number: int, offset: int) -> Study:
        layout, schema, request = self.layout, self.schema, self.layout.request
        with _in_partition(number):
            matrix, values = stack_columns(layout.columns(part), schema.categories), layout.values(part)
            find_missing(matrix, schema.names)
            groups = None if request.groups is None else _hashed_labels(values["groups"], request.name("groups"))
            return self.coding.rows(Covariates(matrix, schema), values, groups, offset)

    def scores(self, part: Any, number: int, rows: Study) -> np.ndarray:
        with _in_partition(number):
            return self.coding.scores(rows, self.layout.values(part), self.check_scores)


def _emptied(rows: Study, offset: int) -> Study:
    """Return the block of a partition without rows, in the form of another block."""
    empty = rows.take(np.empty(0, dtype=int))
    return replace(empty, X=Covariates(empty.X.values, empty.X.schema), offset=offset)


def _layout(frame: Any, request: Request) -> _Layout:
    if not isinstance(frame, dask.dataframe.DataFrame):
        raise ValueError(f"frame must be a Dask data frame, got {type(frame).__name__}")
    for role, name in request.columns().items():
        if not is_name(name):
            raise ValueError(f"on Dask, {role} must be a column name, got {type(name).__name__}")
    return _Layout(choose_covariates(list(frame.columns), request.columns(), request.covariates), request)


def read_frame(frame: Any, request: Request, options: Options, client: Any = None) -> Reading:
    """Validate and encode a Dask frame on its workers. `client` defaults to the current one."""
    layout = _layout(frame, request)
    cluster = Cluster(distributed.get_client() if client is None else client)
    needed = frame[list(dict.fromkeys([*layout.covariates, *request.columns().values()]))]
    parts = cluster.load(needed)
    surveys = cluster.gather([cluster.submit(_survey, part, k, layout) for k, part in enumerate(parts)])
    filled = [k for k, survey in enumerate(surveys) if survey.rows]
    if not filled:
        raise ValueError("X is empty: the frame has no rows")
    schema = _schema(surveys, layout.covariates)
    warn(similar_labels(schema))
    coding = Coding.of(reduce(operator.add, (survey.tally for survey in surveys)), request, options.fold_plan)

    encoder = _Encoder(layout, schema, coding, options.check_scores)
    offsets = np.cumsum([0, *(survey.rows for survey in surveys)]).tolist()
    read = {k: cluster.submit(encoder.study, parts[k], k, offsets[k], home=turn) for turn, k in enumerate(filled, 1)}
    blocks = [read.get(k) or cluster.submit(_emptied, read[filled[0]], offsets[k]) for k in range(len(parts))]
    known = None
    if request.propensity is not None:
        scores = {k: cluster.submit(encoder.scores, parts[k], k, read[k]) for k in filled}
        none = cluster.submit(lambda values: values[:0], scores[filled[0]])
        known = DistributedBlocks[np.ndarray](cluster, [scores.get(k, none) for k in range(len(parts))])
    indexes = DistributedBlocks[Any](cluster, [cluster.submit(lambda part: part.index, part) for part in parts])
    backend = DaskBackend(cluster, schema, indexes, frame.divisions if frame.known_divisions else None)
    return coding.reading(backend, DistributedBlocks(cluster, blocks), known)
