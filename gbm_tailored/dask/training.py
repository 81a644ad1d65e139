"""Train one booster across all workers, through its library's own Dask back end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import dask
import dask.array
import numpy as np
import xgboost.dask

from .._moved import forward
from ..inputs.covariates import Schema
from ..models.classifiers.xgb import feature_types, xgboost_margins
from ..models.outcome.model import TreeRows

__getattr__ = forward(__name__)


def as_arrays(blocks: Any, schema: Schema, for_xgboost: bool = True) -> list[Any]:
    """Return the fields of blocks of `TreeRows` as Dask arrays, without a row of weight 0 or an empty chunk."""
    dtype = np.float32 if for_xgboost or not schema.offsets else np.float64

    def in_use(rows: TreeRows) -> list[np.ndarray]:
        rows = replace(rows, values=schema.for_float32(rows.values)) if for_xgboost else rows
        return [getattr(rows, field.name)[rows.w > 0].astype(dtype) for field in fields(rows)]

    parts = blocks.submit(in_use)
    shapes = blocks.cluster.gather([blocks.cluster.submit(lambda part: [a.shape for a in part], p) for p in parts])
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


def train_xgboost(
    client: Any, schema: Schema, params: dict[str, Any], rounds: int, train: list[Any], test: list[Any], **options: Any
) -> tuple[Any, Any]:
    """Return the booster, and the log of its loss on any `test` arrays."""

    def matrix(X: Any, label: Any, weight: Any, start: Any, **reference: Any) -> Any:
        types = feature_types(X.shape[1], schema.categories)
        settings = {"feature_types": types, "enable_categorical": True, "max_bin": params["max_bin"]}
        return xgboost.dask.DaskQuantileDMatrix(
            client, X, label, weight=weight, base_margin=start, **settings, **reference
        )

    with client.as_current():
        data = matrix(*train)
        if test:
            options |= {"evals": [(matrix(*test, ref=data), "held_out")]}
        trained = xgboost.dask.train(client, params, data, rounds, verbose_eval=False, **options)
    trained["booster"].set_param("nthread", 1)  # Dask runs a prediction task on each of a worker's threads.
    return trained["booster"], trained["history"]


def train_lightgbm(
    client: Any, schema: Schema, params: dict[str, Any], rounds: int, train: list[Any]
) -> tuple[Any, Any]:
    import lightgbm

    X, label, weight, start = train
    with client.as_current():
        model = lightgbm.DaskLGBMRegressor(client=client, n_estimators=rounds, **params)
        model.fit(X, label, sample_weight=weight, init_score=start, categorical_feature=list(schema.categories))
    return model.booster_, {}


def tree_margins(booster: Any, schema: Schema, values: np.ndarray) -> np.ndarray:
    """Return the sum of the trees, without any start."""
    if hasattr(booster, "num_boosted_rounds"):
        return xgboost_margins(booster, values, schema, 1, base_margin=np.zeros(len(values)))
    return booster.predict(values, raw_score=True, num_threads=1)
