"""The back end for a frame on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd

from .._core.inputs.arms import Arms
from .._core.inputs.covariates import Schema
from .._core.rows.blocks import Blocks
from .._core.rows.records import Design, Study
from ..plugin.objectives import XGBoostObjective
from ..plugin.rules import get_rule
from ..studies.pipeline.outcome.model import OutcomeModel, OutcomeStart, TreeRows, TreeSettings
from ..weighting.classifiers.boosted import BoostedClassifier, Margins, TreeJob
from ..weighting.classifiers.xgb import TailoredXGBClassifier, ends_flat, xgboost_gains
from ..weighting.cross_fitting.backend import FoldModel, T
from ..weighting.cross_fitting.folds import Folds, held_out_rows, training_rows
from ..weighting.cross_fitting.other_models import ScoreModel, seeded_copy
from .blocks import DistributedBlocks
from .cluster import Cluster
from .folds import deal
from .training import StopWhen, as_arrays, train_lightgbm, train_xgboost, tree_margins

#: Each worker has its own threads, and XGBoost itself must name unknown parameters here.
_LOCAL_ONLY = ("nthread", "num_threads", "validate_parameters")


def check_booster(propensity_model: Any) -> None:
    if propensity_model is not None and not isinstance(propensity_model, BoostedClassifier):
        raise ValueError("on Dask, propensity_model must be a TailoredXGBClassifier or a TailoredLGBMClassifier")


@dataclass(frozen=True)
class DaskBackend:
    """`indexes` and `divisions` are those of the user's frame."""

    cluster: Cluster
    schema: Schema
    indexes: DistributedBlocks[Any]
    divisions: Any
    index: None = None

    def deal(self, study: Blocks[Design], folds: Any, seed: int) -> Blocks[Folds]:
        return deal(study, folds, seed)

    def for_each_fold(self, fit: Callable[[int], T], count: int, model: Any) -> Iterator[T]:
        """A booster takes all the workers, but a term model only one, so those are fitted side by side."""
        if model is not None:
            yield from map(fit, range(count))
            return
        with ThreadPoolExecutor(len(self.cluster.workers)) as pool:
            yield from pool.map(fit, range(count))

    def _grow(
        self, schema: Schema, with_xgboost: bool, job: TreeJob, design: Blocks[Design]
    ) -> tuple[Any, Callable[[], Blocks[Margins]]]:
        client = self.cluster.client
        params = {key: value for key, value in job.params.items() if key not in _LOCAL_ONLY}
        train = as_arrays(
            design.map(lambda rows: TreeRows(rows.X.values, rows.t, rows.w, job.starts(rows.X.values))),
            schema,
            with_xgboost,
        )
        if with_xgboost:
            stop = [StopWhen(lambda booster, _: ends_flat(booster))] if job.until_flat else []
            options = {"obj": XGBoostObjective(job.rule), "callbacks": stop}
            fit = partial(train_xgboost, client, schema, params, job.rounds, train, [], **options)
        else:
            params["objective"] = job.rule.derivatives  # The objective would warn of a wrapper that nobody sees.
            fit = partial(train_lightgbm, client, schema, params, job.rounds, train)

        def margins(rows: Design, booster: Any) -> Margins:
            trees = tree_margins(booster, schema, rows.X.values) if len(rows.t) else np.empty(0)
            return Margins(rows.t, rows.w, job.start + trees.astype(float))

        booster, _ = self.cluster.watch(fit)
        return booster, lambda: design.store(margins, booster)

    def fit_scores(self, model: Any, training: Blocks[Design], schema: Schema, seed: int, folds: int) -> ScoreModel:
        fitted, rule = seeded_copy(model, seed), get_rule(model.rule)
        arms = training.sum(lambda rows: Arms.of(rows.t, rows.w))
        grow = partial(self._grow, schema, isinstance(model, TailoredXGBClassifier))
        fitted._boost(rule, training, schema, arms, 0, grow, cross_fitting=True)
        fitted._remember(rule, schema, np.arange(2))
        return ScoreModel(fitted.set_params(n_jobs=1))  # Dask runs a prediction task on each of a worker's threads.

    def fit_arms(self, model: Any, study: Blocks[Study], folds: Blocks[Folds], fold: int, seed: int) -> FoldModel:
        raise ValueError("on Dask, only the default outcome model can be trained")

    def grow_outcome_trees(
        self, study: Blocks[Study], folds: Blocks[Folds], starts: Sequence[OutcomeStart], settings: TreeSettings
    ) -> list[OutcomeModel]:
        """The first fold's held-out loss chooses the rounds for all."""
        binary = starts[0].units.binary
        params = {
            "objective": "binary:logistic" if binary else "reg:squarederror",
            "grow_policy": "lossguide",
            "max_depth": 0,
            "max_leaves": settings.leaves,
            "max_bin": settings.bins,
            "learning_rate": settings.learning_rate,
            "min_child_weight": 1 if binary else settings.least_leaf_rows,
            "reg_lambda": settings.l2,
            "base_score": 0.5,  # Overridden by the start; giving it spares a pass to estimate it.
        }

        def losses(log: Any) -> Any:
            return log["held_out"]["logloss"] if binary else np.square(log["held_out"]["rmse"])

        models: list[OutcomeModel] = []
        for fold, start in enumerate(starts):
            train = as_arrays(training_rows(study, folds, fold).map(start.tree_rows), self.schema)
            test = [] if models else as_arrays(held_out_rows(study, folds, fold).map(start.tree_rows), self.schema)
            fit = partial(train_xgboost, self.cluster.client, self.schema, params, train=train, test=test)
            if test:
                stop = StopWhen(lambda _, log: settings.is_done(losses(log)))
                booster, log = self.cluster.watch(partial(fit, settings.most_rounds, callbacks=[stop]))
                booster = booster[: settings.rounds_to_keep(losses(log))]
            else:
                rounds = models[0].rounds if models else settings.least_rounds
                booster, _ = self.cluster.watch(partial(fit, rounds))
            predict = partial(tree_margins, booster, self.schema)
            models.append(OutcomeModel(start, booster, predict, xgboost_gains(booster), booster.num_boosted_rounds()))
        return models

    def columns(self, blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, Any]:
        """Return Dask series, partitioned and indexed like the user's frame."""
        parts = self.indexes.combine(blocks, lambda index, columns: pd.DataFrame(columns, index)).submit(lambda f: f)
        meta = self.cluster.gather([self.cluster.submit(lambda part: part.iloc[:0], part) for part in parts])[0]
        table = dask.dataframe.from_delayed(parts, meta=meta, divisions=self.divisions, verify_meta=False)
        return {name: table[name] for name in meta.columns}
