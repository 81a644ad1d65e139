"""Released helpers that the Dask path no longer calls, written on top of what replaced them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..analysis.options import Options
from ..analysis.split import cross_fit_study
from ..cross_fitting.fitting import CrossFitter
from ..inputs.covariates import Schema
from ..study.blocks import Blocks
from ..study.records import FittedStudy, Study
from .backend import DaskBackend
from .blocks import DistributedBlocks
from .cluster import Cluster
from .frames import Layout, read_frame_on

Part = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def read_partitions(
    cluster: Cluster, frame: Any, layout: Layout, options: Options, treated: Any, folds: int, seed: int
) -> tuple[DistributedBlocks[Study], Schema, list[Any]]:
    encoded = read_frame_on(cluster, frame, layout, options, treated)
    return encoded.study, encoded.schema, list(encoded.indexes.blocks)


def cross_fit(
    sample: DistributedBlocks[Study], schema: Schema, model: Any, folds: int, tick: Callable[[], Any]
) -> Blocks[FittedStudy]:
    backend = DaskBackend(sample.cluster, schema, sample.map(lambda _: None), None)
    fitter = CrossFitter(backend, backend.deal(sample, folds, 0), 0, tick)
    return cross_fit_study(fitter, sample, None, Options(propensity_model=model)).study
