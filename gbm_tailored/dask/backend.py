"""The back end for a frame on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd
import xgboost

from .._core.inputs.arms import Arms
from .._core.inputs.covariates import Schema
from .._core.inputs.validation import check_count
from .._core.rows.blocks import Blocks
from .._core.rows.records import Design, Study
from .._core.types import Classifier, NativeSeries, Regressor
from ..plugin.objectives import XGBoostObjective
from ..plugin.rules import get_rule
from ..weighting.classifiers.boosted import BoostedClassifier
from ..weighting.classifiers.training import Margins, TreeJob
from ..weighting.classifiers.xgb import TailoredXGBClassifier, ends_flat, xgboost_gains
from ..weighting.cross_fitting.backend import GrownTrees, RegressionJob, T
from ..weighting.cross_fitting.folds import Folds, FoldsLike, held_out_rows, training_rows
from ..weighting.cross_fitting.other_models import RowReader, ScoreModel, seeded_copy
from .blocks import DistributedBlocks
from .cluster import Cluster
from .collective import TreeRows
from .folds import assign_folds
from .training import StopWhen, train_lightgbm, train_xgboost, training_parts, tree_margins
from .xgboost_member import EvaluationLog

#: Each worker has its own threads, and XGBoost itself must name unknown parameters here.
_LOCAL_ONLY = ("nthread", "num_threads", "validate_parameters")


def _xgboost_params(job: RegressionJob) -> dict[str, Any]:
    """Return the parameters under which XGBoost grows trees leaf by leaf, as LightGBM does in memory."""
    settings = job.settings
    return {
        "objective": "binary:logistic" if job.binary else "reg:squarederror",
        "grow_policy": "lossguide",
        "max_depth": 0,
        "max_leaves": settings.leaves,
        "max_bin": settings.bins,
        "learning_rate": settings.learning_rate,
        "min_child_weight": 1 if job.binary else settings.least_leaf_rows,
        "reg_lambda": settings.l2,
        "base_score": 0.5,  # Overridden by the start; giving it spares a pass to estimate it.
    }


def _held_out_losses(log: EvaluationLog) -> list[float]:
    """Return the log-loss or the squared error after each round, from XGBoost's evaluation log."""
    held_out = log["held_out"]
    if "logloss" in held_out:
        return held_out["logloss"]
    return [error**2 for error in held_out["rmse"]]


@dataclass(frozen=True)
class DaskBackend:
    """Fits models on a cluster's workers. `Backend` describes the methods."""

    cluster: Cluster
    schema: Schema
    #: The index of each partition of the user's frame, and the frame's divisions if they are known.
    indexes: DistributedBlocks[Any]
    divisions: tuple[Any, ...] | None
    index: None = None

    def assign_folds(self, study: Blocks[Design], folds: FoldsLike, seed: int) -> Blocks[Folds]:
        return assign_folds(study, check_count(folds, "folds", minimum=2), seed)

    def reader_for(self, model: Classifier | Regressor) -> RowReader:
        raise ValueError("on Dask, only the default outcome model can be trained")

    def for_each_fold(
        self, fit: Callable[[int], T], count: int, model: Classifier | Regressor | None = None
    ) -> Iterator[T]:
        """Fit term models side by side, since each takes one worker. A booster takes all."""
        if model is not None:
            yield from map(fit, range(count))
            return
        with ThreadPoolExecutor(len(self.cluster.workers)) as pool:
            yield from pool.map(fit, range(count))

    def _grow_score_trees(
        self, schema: Schema, with_xgboost: bool, job: TreeJob, design: Blocks[Design]
    ) -> tuple[Any, Callable[[], Blocks[Margins]]]:
        """Return a classifier's booster, and a call for its margins on the training rows."""

        def tree_rows(rows: Design) -> TreeRows:
            return TreeRows(rows.X.values, rows.t, rows.w, job.starts(rows.X.values))

        def margins(rows: Design, booster: Any) -> Margins:
            trees = tree_margins(booster, schema, rows.X.values) if len(rows.t) else np.empty(0)
            return Margins(rows.t, rows.w, job.start + trees.astype(float))

        client = self.cluster.client
        params = {key: value for key, value in job.params.items() if key not in _LOCAL_ONLY}
        train = training_parts(design.map(tree_rows), schema, with_xgboost)
        booster: Any
        if with_xgboost:
            stop = [StopWhen(lambda booster, _: ends_flat(booster))] if job.until_flat else []
            options = {"obj": XGBoostObjective(job.rule), "callbacks": stop}
            fit = partial(train_xgboost, client, schema, params, job.rounds, train, [], **options)
            booster, _ = self.cluster.watch(fit)
        else:
            params["objective"] = job.rule.derivatives  # The objective would warn of a wrapper that nobody sees.
            booster = self.cluster.watch(
                lambda: train_lightgbm(client, schema, params, job.rounds, train, job.until_flat)
            )
        return booster, lambda: design.store(margins, booster)

    def fit_scores(
        self, model: Classifier, training: Blocks[Design], schema: Schema, seed: int, folds: int
    ) -> ScoreModel:
        assert isinstance(model, BoostedClassifier)
        fitted = seeded_copy(model, seed)
        rule = get_rule(model.rule)
        arms = training.sum(lambda rows: Arms.of(rows.t, rows.w))
        grow = partial(self._grow_score_trees, schema, isinstance(model, TailoredXGBClassifier))
        fitted._boost(rule, training, schema, arms, 0, grow, cross_fitting=True)
        fitted._remember(rule, schema, np.arange(2))
        return ScoreModel(fitted.set_params(n_jobs=1))  # Dask runs a prediction task on each of a worker's threads.

    def _grow_fold(self, job: RegressionJob, fold: int, rounds: int | None) -> xgboost.Booster:
        """Return one fold's booster of this many `rounds` or, for None, of those that its held-out loss asks for."""
        start = job.starts[fold]
        settings = job.settings

        def tree_rows(rows: Study) -> TreeRows:
            return TreeRows(rows.X.values, rows.y, rows.w, start(rows.X.values))

        train = training_parts(training_rows(job.rows, job.folds, fold).map(tree_rows), self.schema)
        test = []
        if rounds is None:
            test = training_parts(held_out_rows(job.rows, job.folds, fold).map(tree_rows), self.schema)
        fit = partial(train_xgboost, self.cluster.client, self.schema, _xgboost_params(job), train=train, test=test)
        if not test:
            booster, _ = self.cluster.watch(partial(fit, rounds or settings.least_rounds))
            return booster
        stop = StopWhen(lambda _, log: settings.is_done(_held_out_losses(log)))
        booster, log = self.cluster.watch(partial(fit, settings.most_rounds, callbacks=[stop]))
        return booster[: settings.rounds_to_keep(_held_out_losses(log))]

    def grow_trees(self, job: RegressionJob) -> list[GrownTrees]:
        """Grow the folds' trees in turn, with XGBoost. The first fold's held-out loss chooses the rounds for all."""
        first = self._grow_fold(job, 0, None)
        rounds = first.num_boosted_rounds()
        boosters = [first, *(self._grow_fold(job, fold, rounds) for fold in range(1, len(job.starts)))]
        return [
            GrownTrees(booster, partial(tree_margins, booster, self.schema), xgboost_gains(booster), rounds)
            for booster in boosters
        ]

    def columns(self, blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, NativeSeries]:
        """Return Dask series, partitioned and indexed like the user's frame."""
        frames = self.indexes.combine(blocks, lambda index, columns: pd.DataFrame(columns, index))
        parts = frames.submit(lambda frame: frame)
        empties = [self.cluster.submit(lambda part: part.iloc[:0], part) for part in parts]
        meta = self.cluster.gather(empties)[0]
        table = dask.dataframe.from_delayed(parts, meta=meta, divisions=self.divisions, verify_meta=False)
        return {name: table[name] for name in meta.columns}
