"""Train one booster across all workers, with its library's own distributed learner."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xgboost

from .._core.inputs.covariates import Schema
from ..weighting.classifiers.lgbm import LIGHTGBM_BASICS
from ..weighting.classifiers.xgb import feature_types, xgboost_margins
from .cluster import Cluster
from .collective import RowsFuture, fit_together
from .lightgbm_member import fit_lightgbm
from .xgboost_member import fit_xgboost


@dataclass(frozen=True, eq=False)
class TreeRows:
    """What trees train on: a matrix, the label, weights, and starting margins."""

    values: np.ndarray
    label: np.ndarray
    w: np.ndarray
    start: np.ndarray


def as_arrays(blocks: Any, schema: Schema, for_xgboost: bool = True) -> list[Any]:
    """Return the fields of blocks of `TreeRows` as Dask arrays, without a row of weight 0 or an empty chunk."""
    dtype = np.float32 if for_xgboost or not schema.offsets else np.float64

    def in_use(rows: TreeRows) -> list[np.ndarray]:
        rows = replace(rows, values=schema.for_float32(rows.values)) if for_xgboost else rows
        return [getattr(rows, field.name)[rows.w > 0].astype(dtype) for field in fields(rows)]

    parts = blocks.submit(in_use)
    shapes = blocks.cluster.gather(blocks.cluster.submit_each(lambda part: [a.shape for a in part], parts))
    chunks = [
        [dask.array.from_delayed(dask.delayed(part)[k], shape, dtype) for k, shape in enumerate(sizes)]
        for part, sizes in zip(parts, shapes, strict=True)
        if sizes[0][0]
    ]
    return [dask.array.concatenate(field) for field in zip(*chunks, strict=True)]


class StopWhen(xgboost.callback.TrainingCallback):
    """Ends training once ``is_done(booster, evaluation_log)``. All workers hold the same model, and so agree."""

    def __init__(self, is_done: Callable[[Any, Any], bool]) -> None:
        super().__init__()
        self.is_done = is_done

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        return self.is_done(model, evals_log)


def _parts(cluster: Cluster, arrays: list[Any]) -> list[RowsFuture]:
    """Return the arrays' chunks, with those of the same rows together."""
    if not arrays:
        return []
    chunks = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True)
    futures = cluster.client.compute([dask.delayed(list(fields)) for fields in chunks])
    return list(map(RowsFuture, futures, arrays[0].chunks[0]))


def train_xgboost(
    client: Any, schema: Schema, params: dict[str, Any], rounds: int, train: list[Any], test: list[Any], **options: Any
) -> tuple[Any, Any]:
    """Return the booster, and the log of its loss on any `test` arrays. The `options` go to ``xgboost.train``."""
    cluster = Cluster(client)
    fit = partial(fit_xgboost, params, rounds, feature_types(train[0].shape[1], schema.categories), options)
    booster, log = fit_together(cluster, fit, _parts(cluster, train), _parts(cluster, test))
    booster.set_param("nthread", 1)  # Dask runs a prediction task on each of a worker's threads.
    return booster, log


def _sample(arrays: list[np.ndarray], share: float, seed: int) -> np.ndarray:
    values = arrays[0]
    return values[np.random.default_rng(seed).permutation(len(values))[: math.ceil(share * len(values))]]


def train_lightgbm(
    client: Any, schema: Schema, params: dict[str, Any], rounds: int, train: list[Any], until_flat: bool = False
) -> tuple[Any, Any]:
    """Return the booster, and an empty log. `until_flat` stops at the first tree that has no split.

    Left to itself, LightGBM bins a column from one worker's rows. Here all workers bin from one sample of all rows.
    """
    import lightgbm

    cluster = Cluster(client)
    parts = _parts(cluster, train)
    share = int(params.get("bin_construct_sample_cnt", LIGHTGBM_BASICS["bin_construct_sample_cnt"])) / len(train[0])
    samples = [cluster.submit(_sample, part.arrays, share, number) for number, part in enumerate(parts)]
    fit = partial(fit_lightgbm, params, rounds, list(schema.categories), until_flat)
    text = fit_together(cluster, fit, parts, [], cluster.submit(np.concatenate, samples))
    return lightgbm.Booster(model_str=text), {}


def tree_margins(booster: Any, schema: Schema, values: np.ndarray) -> np.ndarray:
    """Return the sum of the trees, without any start."""
    if hasattr(booster, "num_boosted_rounds"):
        return xgboost_margins(booster, values, schema, 1, base_margin=np.zeros(len(values)))
    return booster.predict(values, raw_score=True, num_threads=1)
