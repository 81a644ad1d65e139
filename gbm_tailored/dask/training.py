"""Train one booster across all workers, with its library's own distributed learner."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import distributed
import numpy as np
import xgboost

from .._core.inputs.covariates import Schema
from .._core.rows.blocks import Blocks
from ..weighting.classifiers.lgbm import LIGHTGBM_BASICS
from ..weighting.classifiers.xgb import xgboost_margins
from .blocks import DistributedBlocks
from .cluster import Cluster
from .collective import RowsFuture, TreeRows, fit_together
from .lightgbm_member import LightGBMJob
from .xgboost_member import EvaluationLog, XGBoostJob

if TYPE_CHECKING:
    import lightgbm


def training_parts(blocks: Blocks[TreeRows], schema: Schema, for_xgboost: bool = True) -> list[RowsFuture]:
    """Compute each block's rows of positive weight, in the booster's precision. Return those parts that have any."""
    assert isinstance(blocks, DistributedBlocks)
    dtype = np.float32 if for_xgboost or not schema.offsets else np.float64

    def prepared(rows: TreeRows) -> TreeRows:
        if for_xgboost:
            rows = rows._replace(values=schema.for_float32(rows.values))
        has_weight = rows.weight > 0
        return TreeRows(*(array[has_weight].astype(dtype) for array in rows))

    cluster = blocks.cluster
    futures = blocks.submit(prepared)
    sizes = cluster.gather(cluster.submit_each(lambda rows: len(rows.label), futures))
    return [RowsFuture(future, size) for future, size in zip(futures, sizes, strict=True) if size]


class StopWhen(xgboost.callback.TrainingCallback):
    """Ends training once ``is_done(booster, evaluation_log)``. All workers hold the same model, and so agree."""

    def __init__(self, is_done: Callable[[xgboost.Booster, EvaluationLog], bool]) -> None:
        super().__init__()
        self.is_done = is_done

    def after_iteration(self, model: xgboost.Booster, epoch: int, evals_log: Any) -> bool:
        return self.is_done(model, evals_log)


def train_xgboost(
    client: distributed.Client,
    schema: Schema,
    params: dict[str, Any],
    rounds: int,
    train: list[RowsFuture],
    test: list[RowsFuture],
    **options: object,
) -> tuple[xgboost.Booster, EvaluationLog]:
    """Return the booster, and the log of its loss on any `test` rows. The `options` go to ``xgboost.train``."""
    job = XGBoostJob(params, rounds, schema.categories, options)
    booster, log = fit_together(Cluster(client), job.fit_xgboost, train, test)
    booster.set_param("nthread", 1)  # Dask runs a prediction task on each of a worker's threads.
    return booster, log


def _sample(rows: TreeRows, share: float, seed: int) -> np.ndarray:
    """Return a random `share` of the rows' matrix."""
    size = len(rows.values)
    shuffled = np.random.default_rng(seed).permutation(size)
    return rows.values[shuffled[: math.ceil(share * size)]]


def train_lightgbm(
    client: distributed.Client,
    schema: Schema,
    params: dict[str, Any],
    rounds: int,
    train: list[RowsFuture],
    until_flat: bool = False,
) -> lightgbm.Booster:
    """Return the booster. `until_flat` stops at the first tree that has no split.

    Left to itself, LightGBM bins a column from one worker's rows. Here all workers bin from one sample of all rows.
    """
    import lightgbm

    cluster = Cluster(client)
    sample_size = int((LIGHTGBM_BASICS | params)["bin_construct_sample_cnt"])
    share = sample_size / sum(part.rows for part in train)
    samples = [cluster.submit(_sample, part.future, share, number) for number, part in enumerate(train)]
    sample = cluster.submit(np.concatenate, samples)
    job = LightGBMJob(params, rounds, list(schema.categories), until_flat)
    return lightgbm.Booster(model_str=fit_together(cluster, job.fit_lightgbm, train, [], sample))


def tree_margins(booster: xgboost.Booster | lightgbm.Booster, schema: Schema, values: np.ndarray) -> np.ndarray:
    """Return the sum of the trees, without any start."""
    if isinstance(booster, xgboost.Booster):
        return xgboost_margins(booster, values, schema, 1, base_margin=np.zeros(len(values)))
    return np.asarray(booster.predict(values, raw_score=True, num_threads=1))
