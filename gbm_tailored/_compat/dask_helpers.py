"""The Dask helpers of the release 6043c8f, written on top of the Dask back end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.inputs.columns import Column, as_frame
from .._core.inputs.columns import read_frame as read_columns
from .._core.inputs.covariates import Schema
from .._core.inputs.request import Request
from .._core.rows.blocks import Blocks
from .._core.rows.records import FittedStudy, Study
from .._core.types import ColumnName, Label, NativeFrame
from ..dask.backend import DaskBackend
from ..dask.blocks import DistributedBlocks
from ..dask.cluster import Cluster
from ..dask.frames import read_frame
from ..studies.pipeline.options import Options
from ..studies.pipeline.split import cross_fit_study
from ..weighting.classifiers.boosted import BoostedClassifier
from ..weighting.cross_fitting.fitting import CrossFitter

#: One partition's arrays, as a booster was trained on them.
Part = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Layout:
    """The frame's columns by role. `propensity` is a column name, a constant score or None."""

    covariates: list[ColumnName]
    treatment: ColumnName
    outcome: ColumnName
    sample_weight: ColumnName | None
    propensity: ColumnName | float | None
    groups: ColumnName | None = None
    event: Label = None

    def request(self, treated: Label = None) -> Request:
        """Return the same roles, as the reader of a study takes them."""
        return Request(
            self.treatment,
            {"outcome": self.outcome},
            treated=treated,
            covariates=self.covariates,
            event=self.event,
            sample_weight=self.sample_weight,
            groups=self.groups,
            propensity=self.propensity,
        )

    def columns(self, part: NativeFrame) -> list[Column]:
        """Return a partition's covariates."""
        return list(read_columns(as_frame(part[self.covariates])))

    def weights(self, part: NativeFrame) -> np.ndarray:
        """Return a partition's sample weights."""
        request = self.request()
        by_role = {role: part[name] for role, name in request.columns().items()}
        return request.weights(by_role)


def read_partitions(
    cluster: Cluster, frame: NativeFrame, layout: Layout, options: Options, treated: Label, folds: int, seed: int
) -> tuple[Blocks[Study], Schema, list[object]]:
    """Return a frame's encoded rows, their schema, and each partition's index. `cross_fit` assigns the folds."""
    reading = read_frame(frame, layout.request(treated), options, cluster.client)
    assert isinstance(reading.backend, DaskBackend)
    return reading.study, reading.backend.schema, list(reading.backend.indexes.blocks)


def cross_fit(
    sample: DistributedBlocks[Study], schema: Schema, model: BoostedClassifier, folds: int, tick: Callable[[], object]
) -> Blocks[FittedStudy]:
    """Return the rows with their out-of-fold scores, by `model`, and outcomes, by the default model."""
    backend = DaskBackend(sample.cluster, schema, sample.map(lambda _: None), None)
    seed = 0
    fitter = CrossFitter(backend, backend.assign_folds(sample, folds, seed), seed, tick)
    return cross_fit_study(fitter, sample, None, Options(propensity_model=model)).study
