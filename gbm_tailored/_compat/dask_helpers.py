"""Released helpers that the Dask path no longer calls, written on top of what replaced them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.inputs.columns import Column, as_frame
from .._core.inputs.columns import read_frame as read_columns
from .._core.inputs.covariates import Schema
from .._core.inputs.request import Request
from .._core.rows.blocks import Blocks
from .._core.rows.records import FittedStudy, Study
from ..dask.backend import DaskBackend
from ..dask.blocks import DistributedBlocks
from ..dask.cluster import Cluster
from ..dask.frames import read_frame
from ..studies.pipeline.options import Options
from ..studies.pipeline.split import cross_fit_study
from ..weighting.cross_fitting.fitting import CrossFitter

Part = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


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

    def request(self, treated: Any = None) -> Request:
        roles = {name: getattr(self, name) for name in ("covariates", "event", "sample_weight", "groups", "propensity")}
        return Request(self.treatment, {"outcome": self.outcome}, treated=treated, **roles)

    def columns(self, part: Any) -> list[Column]:
        return list(read_columns(as_frame(part[self.covariates])))

    def weights(self, part: Any) -> np.ndarray:
        request = self.request()
        return request.weights({role: part[name] for role, name in request.columns().items()})


def read_partitions(
    cluster: Cluster, frame: Any, layout: Layout, options: Options, treated: Any, folds: int, seed: int
) -> tuple[Blocks[Study], Schema, list[Any]]:
    reading = read_frame(frame, layout.request(treated), options, cluster.client)
    assert isinstance(reading.backend, DaskBackend)
    return reading.study, reading.backend.schema, list(reading.backend.indexes.blocks)


def cross_fit(
    sample: DistributedBlocks[Study], schema: Schema, model: Any, folds: int, tick: Callable[[], Any]
) -> Blocks[FittedStudy]:
    backend = DaskBackend(sample.cluster, schema, sample.map(lambda _: None), None)
    fitter = CrossFitter(backend, backend.assign_folds(sample, folds, 0), 0, tick)
    return cross_fit_study(fitter, sample, None, Options(propensity_model=model)).study
