"""Cross-fit the propensity and outcome models, each fold's booster across all workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array
import numpy as np

from .._covariates import Covariates, Schema
from .._folds import check_training_arms
from .._recipe import Arms
from .._sample import Rows
from ..models import outcome
from ..models.boosted import BoostedClassifier
from ..models.outcome_linear import LinearPart, OutcomeScale
from ..models.xgb import TailoredXGBClassifier, feature_types, xgboost_margins
from ..objectives import XGBoostObjective
from ..rules import Rule, get_rule
from .cluster import DistributedSample

Part = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_OUTCOME_PARAMS = {
    **{key: outcome.TREE_PARAMS[key] for key in ("max_depth", "reg_lambda", "max_bin")},
    "base_score": 0.5,  # Overridden by the linear part's margins; giving it spares a pass to estimate it.
}


def _in_use(rows: Rows, fold: int, held_out: bool) -> np.ndarray:
    return np.flatnonzero(((rows.fold == fold) == held_out) & (rows.w > 0))


def _arrays(
    sample: DistributedSample, fold: int, held_out: bool, make: Callable[[Rows, np.ndarray], Part]
) -> list[Any]:
    """Return covariates, labels, weights and starting margins as Dask arrays without an empty chunk."""
    sizes = sample.each(lambda rows: len(_in_use(rows, fold, held_out)))
    parts = sample.submit(lambda rows: [a.astype(np.float32) for a in make(rows, _in_use(rows, fold, held_out))])
    parts, sizes = [part for part, size in zip(parts, sizes, strict=True) if size], list(filter(None, sizes))
    if not parts:
        return []
    width = sample.cluster.gather(sample.cluster.submit(lambda part: part[0].shape[1], parts[0]))
    return [
        dask.array.concatenate(
            [
                dask.array.from_delayed(
                    dask.delayed(getitem)(part, k), (size, width) if k == 0 else (size,), np.float32
                )
                for part, size in zip(parts, sizes, strict=True)
            ]
        )
        for k in range(4)
    ]


def _train_xgboost(
    client: Any, schema: Schema, params: dict[str, Any], rounds: int, train: list[Any], test: list[Any], **options: Any
) -> Any:
    import xgboost.dask

    def matrix(X: Any, label: Any, weight: Any, start: Any, **reference: Any) -> Any:
        types = feature_types(X.shape[1], schema.categories)
        settings = {"feature_types": types, "enable_categorical": True, "max_bin": params["max_bin"]}
        return xgboost.dask.DaskQuantileDMatrix(
            client, X, label, weight=weight, base_margin=start, **settings, **reference
        )

    with client.as_current():
        data = matrix(*train)
        if test:
            options |= {"evals": [(matrix(*test, ref=data), "held_out")], "early_stopping_rounds": outcome.PATIENCE}
        booster = xgboost.dask.train(client, params, data, rounds, verbose_eval=False, **options)["booster"]
    booster = booster[: booster.best_iteration + 1] if test else booster
    booster.set_param("nthread", 1)  # Dask runs a prediction task on each of a worker's threads.
    return booster


def _train_lightgbm(client: Any, schema: Schema, params: dict[str, Any], rounds: int, train: list[Any]) -> Any:
    import lightgbm

    X, label, weight, start = train
    with client.as_current():
        model = lightgbm.DaskLGBMRegressor(client=client, n_estimators=rounds, **params)
        model.fit(X, label, sample_weight=weight, init_score=start, categorical_feature=list(schema.categories))
    return model.booster_


def _tree_margins(booster: Any, schema: Schema, values: np.ndarray) -> np.ndarray:
    """Return the sum of the trees, without any start."""
    if hasattr(booster, "num_boosted_rounds"):
        return xgboost_margins(booster, values, schema, 1, base_margin=np.zeros(len(values)))
    return booster.predict(values, raw_score=True, num_threads=1)


@dataclass(frozen=True)
class _ScoreModel:
    rule: Rule
    start: float
    booster: Any

    def predict(self, data: Covariates) -> np.ndarray:
        return self.rule.inverse_link(self.start + _tree_margins(self.booster, data.schema, data.values).astype(float))


@dataclass(frozen=True)
class _OutcomeModel:
    linear: LinearPart
    booster: Any

    def predict(self, data: Covariates) -> np.ndarray:
        trees = partial(_tree_margins, self.booster, data.schema)
        return outcome.predict_outcomes(trees, self.linear.scale, data.values, self.linear.margins(data))


def _fit_scores(
    sample: DistributedSample, schema: Schema, model: BoostedClassifier, fold: int, arms: Arms
) -> _ScoreModel:
    rule, cluster = get_rule(model.rule), sample.cluster
    params, start = model._settings(rule, arms, 0)
    params.pop("nthread", None)  # The back ends use each worker's threads.
    train = _arrays(
        sample, fold, False, lambda rows, i: (rows.X.values[i], rows.t[i], rows.w[i], np.full(len(i), start))
    )
    common = (cluster.client, schema, params, model.n_estimators, train)
    if isinstance(model, TailoredXGBClassifier):
        return _ScoreModel(rule, start, cluster.watch(lambda: _train_xgboost(*common, [], obj=XGBoostObjective(rule))))
    params["objective"] = rule.derivatives  # The objective itself would warn of a wrapper that the user never sees.
    return _ScoreModel(rule, start, cluster.watch(lambda: _train_lightgbm(*common)))


def _fit_outcomes(
    sample: DistributedSample, schema: Schema, scale: OutcomeScale, fold: int, rounds: int | None
) -> _OutcomeModel:
    """Fit one fold's outcome model. Without `rounds`, the fold's held-out loss chooses them."""
    linear = LinearPart.fit(sample.map(lambda rows: replace(rows, w=rows.w * (rows.fold != fold))), scale)

    def part(rows: Rows, i: np.ndarray) -> Part:
        data, t = Covariates(rows.X.values[i], schema), rows.t[i]
        return (
            outcome.with_treatment(data.values, t),
            scale.label(rows.y[i]),
            rows.w[i],
            np.choose(t, linear.margins(data)),
        )

    train, test = _arrays(sample, fold, False, part), [] if rounds else _arrays(sample, fold, True, part)
    loss = (
        {"objective": "binary:logistic"}
        if scale.binary
        else {"min_child_weight": outcome.TREE_PARAMS["min_child_samples"]}
    )
    params = _OUTCOME_PARAMS | loss | {"learning_rate": outcome.learning_rate(len(train[1]))}
    arguments = (sample.cluster.client, schema, params, rounds or outcome.MAX_ROUNDS, train, test)
    return _OutcomeModel(linear, sample.cluster.watch(lambda: _train_xgboost(*arguments)))


def _predict(rows: Rows, models: list[tuple[_ScoreModel | None, _OutcomeModel]]) -> Rows:
    p, mu = np.empty(len(rows.t)), np.empty((2, len(rows.t)))
    for fold, (scores, outcomes) in enumerate(models):
        if (test := np.flatnonzero(rows.fold == fold)).size:
            data = rows.X.take(test)
            p[test], mu[:, test] = rows.p[test] if scores is None else scores.predict(data), outcomes.predict(data)
    return replace(rows, p=p, mu0=mu[0], mu1=mu[1])


def cross_fit(
    sample: DistributedSample, schema: Schema, model: BoostedClassifier | None, folds: int, tick: Callable[[], Any]
) -> DistributedSample:
    """Return the sample with out-of-fold outcomes, and with out-of-fold scores unless `model` is None."""
    weights = sample.sum(lambda rows: np.bincount(2 * rows.fold + rows.t, rows.w, 2 * folds)).reshape(folds, 2)
    scale, rounds, models = OutcomeScale.learn(sample), None, []
    for fold in range(folds):
        arms = np.delete(weights, fold, axis=0).sum(axis=0).tolist()
        check_training_arms(arms, fold)
        scores = None if model is None else _fit_scores(sample, schema, model, fold, Arms(*arms))
        outcomes = _fit_outcomes(sample, schema, scale, fold, rounds)
        rounds = outcomes.booster.num_boosted_rounds()
        models.append((scores, outcomes))
        tick()
    shared = sample.cluster.submit(partial(list, models))
    return DistributedSample(sample.cluster, sample.submit(_predict, shared))
