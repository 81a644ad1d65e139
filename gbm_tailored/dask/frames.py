"""Validate and encode a Dask data frame, partition by partition, as the same table in memory would be.

The reading takes three passes. Each summarises the partitions and adds the summaries up on a worker, so that only what
is decided from the sum reaches the client: the coding of the roles, then that of the covariates' labels, and last the
schema's facts about their numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask.dataframe
import distributed
import numpy as np
import pandas as pd

from .._core.inputs.columns import Column, as_frame
from .._core.inputs.columns import read_frame as read_columns
from .._core.inputs.covariates import Covariates, Schema
from .._core.inputs.encoding import encode_columns
from .._core.inputs.labels import Labelled, plain_numbers
from .._core.inputs.request import Columns, Request, ScoreCheck
from .._core.inputs.role_coding import RoleCoding, RoleSummary
from .._core.inputs.roles import choose_covariates, is_name
from .._core.inputs.summaries import LabelSummary, NumberSummary
from .._core.inputs.validation import as_vector
from .._core.rows.records import Study
from .._core.types import ColumnName, Frame
from ..studies.pipeline.options import Options
from ..weighting.reading import BlockReader, Reading
from .backend import DaskBackend
from .blocks import DistributedBlocks
from .cluster import Cluster

T = TypeVar("T")

#: A covariate with more categories than this counts as an ID, so that no whole column travels to the client.
MAX_LEVELS = 10_000


@dataclass(frozen=True)
class _Layout:
    """Where a frame holds the covariates, and the columns of the `request`."""

    covariates: list[ColumnName]
    request: Request

    @classmethod
    def of(cls, frame: Frame, request: Request) -> _Layout:
        if not isinstance(frame, dask.dataframe.DataFrame):
            raise ValueError(f"frame must be a Dask data frame, got {type(frame).__name__}")
        roles = request.columns()
        for role, name in roles.items():
            if not is_name(name):
                raise ValueError(f"on Dask, {role} must be a column name, got {type(name).__name__}")
        return cls(choose_covariates(list(frame.columns), roles, request.covariates), request)

    @property
    def names(self) -> list[ColumnName]:
        """All the columns that are read, each once."""
        return list(dict.fromkeys([*self.covariates, *self.request.columns().values()]))

    def columns(self, part: pd.DataFrame) -> list[Column]:
        return list(read_columns(as_frame(part[self.covariates])))

    def values(self, part: pd.DataFrame) -> Columns:
        return {role: part[name] for role, name in self.request.columns().items()}


# What a worker does with one partition


@contextmanager
def _in_partition(number: int) -> Iterator[None]:
    """Add the partition's number to an error, whose row positions count from its start."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} [in partition {number}]") from None


def _summarise_roles(layout: _Layout, part: pd.DataFrame, number: int) -> RoleSummary:
    with _in_partition(number):
        return RoleSummary.of(layout.values(part), layout.request)


def _summarise_labels(layout: _Layout, coding: RoleCoding, part: pd.DataFrame, number: int) -> LabelSummary:
    with _in_partition(number):
        values = layout.values(part)
        groups = as_vector(values["groups"], "groups") if "groups" in values else None
        targets = coding.targets(coding.fields(values))
        return LabelSummary.of(layout.columns(part), targets, groups, MAX_LEVELS)


@dataclass(frozen=True)
class _Encoded:
    """A partition's covariates as numbers."""

    matrix: np.ndarray
    summary: NumberSummary

    def __sizeof__(self) -> int:
        return self.matrix.nbytes


def _encode(layout: _Layout, schema: Schema, part: pd.DataFrame, number: int) -> _Encoded:
    with _in_partition(number):
        if not schema.width:
            return _Encoded(np.empty((len(part), 0)), NumberSummary(frozenset(), {}, {}))
        matrix, _ = encode_columns(layout.columns(part), schema)
        return _Encoded(matrix, NumberSummary.of(matrix, schema, is_whole_table=False))


def _hashed(clusters: Labelled) -> np.ndarray:
    """Return 64-bit codes that agree between partitions, whatever dtype each one holds the labels in."""
    texts = [repr(label) for label in plain_numbers(clusters.labels)]
    hashes = pd.util.hash_array(np.array(texts, dtype=object))
    return hashes[clusters.codes]


@dataclass(frozen=True)
class _PartitionReader:
    """Turns a partition into a block of the study."""

    layout: _Layout
    schema: Schema
    reader: BlockReader
    check_scores: ScoreCheck

    def study(self, part: pd.DataFrame, number: int, encoded: _Encoded, offset: int) -> Study:
        with _in_partition(number):
            values = self.layout.values(part)
            coding = self.reader.coding
            groups = _hashed(coding.labelled(values, "groups")) if "groups" in values else None
            return self.reader.rows(Covariates(encoded.matrix, self.schema), coding.fields(values), groups, offset)

    def scores(self, part: pd.DataFrame, number: int, rows: Study) -> np.ndarray:
        with _in_partition(number):
            return self.reader.scores(rows, self.layout.values(part), self.check_scores)


def _emptied(rows: Study, offset: int) -> Study:
    """Return the block of a partition without rows, in the form of another block."""
    empty = rows.take(np.empty(0, dtype=int))
    return replace(empty, X=Covariates(empty.X.values, empty.X.schema), offset=offset)


# What the client does


class _Partitions:
    """A frame's partitions on the workers, as futures. `filled` lists the numbers of those that have rows."""

    def __init__(self, cluster: Cluster, frame: Frame) -> None:
        self.cluster = cluster
        self.parts = cluster.load(frame)
        sizes = cluster.gather(cluster.submit_each(len, self.parts))
        self.offsets = np.cumsum([0, *sizes]).tolist()
        self.filled = [number for number, size in enumerate(sizes) if size]
        if not self.filled:
            raise ValueError("X is empty: the frame has no rows")

    def start(self, task: Callable[[pd.DataFrame, int], object]) -> dict[int, Any]:
        """Return a future of ``task(part, number)`` for each filled partition. The workers take turns."""
        futures = {}
        for turn, number in enumerate(self.filled, 1):
            futures[number] = self.cluster.submit(task, self.parts[number], number, home=turn)
        return futures

    def decide(self, summarise: Callable[[pd.DataFrame, int], Any], finish: Callable[[Any], T]) -> T:
        """Return `finish` of the sum of the filled partitions' summaries."""
        numbered = [[self.parts[number], number] for number in self.filled]
        return DistributedBlocks[Any](self.cluster, numbered).sum_then(lambda pair: summarise(*pair), finish)


def _plan_covariates(partitions: _Partitions, layout: _Layout, coding: RoleCoding) -> tuple[Schema, list[Warning]]:
    if not layout.covariates:
        return Schema(0, [], {}, []), []
    return partitions.decide(
        partial(_summarise_labels, layout, coding),
        partial(LabelSummary.plan, names=layout.covariates, most_levels=MAX_LEVELS),
    )


def _complete_schema(schema: Schema, numbers: NumberSummary) -> tuple[Schema, list[Warning]]:
    return numbers.complete(schema), numbers.warnings(schema)


def _read_blocks(partitions: _Partitions, reader: _PartitionReader, encoded: dict[int, Any]) -> list[Any]:
    """Return a future of each partition's block. It stays on the worker that holds its covariates."""
    cluster = partitions.cluster
    blocks = {}
    for turn, number in enumerate(partitions.filled, 1):
        arguments = (partitions.parts[number], number, encoded[number], partitions.offsets[number])
        blocks[number] = cluster.submit(reader.study, *arguments, home=turn)
    first = blocks[partitions.filled[0]]
    for number in range(len(partitions.parts)):
        if number not in blocks:
            blocks[number] = cluster.submit(_emptied, first, partitions.offsets[number])
    return [blocks[number] for number in sorted(blocks)]


def _read_scores(partitions: _Partitions, reader: _PartitionReader, blocks: list[Any]) -> DistributedBlocks[np.ndarray]:
    cluster = partitions.cluster
    scores = {}
    for number in partitions.filled:
        scores[number] = cluster.submit(reader.scores, partitions.parts[number], number, blocks[number])
    no_scores = cluster.submit(lambda values: values[:0], scores[partitions.filled[0]])
    return DistributedBlocks(cluster, [scores.get(number, no_scores) for number in range(len(blocks))])


def read_frame(frame: Any, request: Request, options: Options, client: Any = None) -> Reading:
    """Validate and encode a Dask frame on its workers. `client` defaults to the current one."""
    layout = _Layout.of(frame, request)
    cluster = Cluster(distributed.get_client() if client is None else client)
    partitions = _Partitions(cluster, frame[layout.names])

    coding = partitions.decide(partial(_summarise_roles, layout), partial(RoleCoding.of, request=request))
    schema, label_warnings = _plan_covariates(partitions, layout, coding)
    encoded = partitions.start(partial(_encode, layout, schema))
    schema, number_warnings = DistributedBlocks[_Encoded](cluster, list(encoded.values())).sum_then(
        lambda each: each.summary, partial(_complete_schema, schema)
    )

    block_reader = BlockReader(coding, options.fold_plan)
    reader = _PartitionReader(layout, schema, block_reader, options.check_scores)
    blocks = _read_blocks(partitions, reader, encoded)
    known = None if request.propensity is None else _read_scores(partitions, reader, blocks)

    indexes = DistributedBlocks[Any](cluster, cluster.submit_each(lambda part: part.index, partitions.parts))
    backend = DaskBackend(cluster, schema, indexes, frame.divisions if frame.known_divisions else None)
    study = DistributedBlocks[Study](cluster, blocks)
    return block_reader.reading(backend, study, known, request.roles(), label_warnings + number_warnings)
