"""The back end for a frame on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd

from ..cross_fitting.backend import FoldModel
from ..cross_fitting.folds import Folds, held_out_rows, training_rows
from ..cross_fitting.other_models import ScoreModel, seeded_copy
from ..inputs.arms import Arms
from ..inputs.covariates import Schema
from ..models import outcome
from ..models.boosted import Margins, TreeJob
from ..models.outcome import TreeRows
from ..models.outcome_linear import LinearPart
from ..models.xgb import TailoredXGBClassifier
from ..objectives import XGBoostObjective
from ..rules import get_rule
from ..study.blocks import Blocks
from ..study.records import Design, Study
from .blocks import DistributedBlocks
from .cluster import Cluster
from .folds import deal
from .training import as_arrays, train_lightgbm, train_xgboost, tree_margins

_OUTCOME_PARAMS = {
    **{key: outcome.TREE_PARAMS[key] for key in ("max_depth", "reg_lambda", "max_bin")},
    "base_score": 0.5,  # Overridden by the linear part's margins; giving it spares a pass to estimate it.
}


@dataclass(frozen=True)
class DaskBackend:
    """`indexes` and `divisions` are those of the user's frame."""

    cluster: Cluster
    schema: Schema
    indexes: DistributedBlocks[Any]
    divisions: Any

    def deal(self, study: Blocks[Design], folds: Any, seed: int) -> Blocks[Folds]:
        return deal(study, folds, seed)

    def _grow(self, with_xgboost: bool, job: TreeJob, design: Blocks[Design]) -> tuple[Any, Blocks[Margins]]:
        schema, start = self.schema, job.start
        params = {key: value for key, value in job.params.items() if key != "nthread"}  # Each worker has its own.
        train = as_arrays(design.map(lambda rows: TreeRows(rows.X.values, rows.t, rows.w, np.full(len(rows.t), start))))
        if with_xgboost:
            objective = XGBoostObjective(job.rule)
            fit = partial(train_xgboost, self.cluster.client, schema, params, job.rounds, train, [], obj=objective)
        else:
            params["objective"] = job.rule.derivatives  # The objective would warn of a wrapper that nobody sees.
            fit = partial(train_lightgbm, self.cluster.client, schema, params, job.rounds, train)

        def margins(rows: Design, booster: Any) -> Margins:
            trees = tree_margins(booster, schema, rows.X.values) if len(rows.t) else np.empty(0)
            return Margins(rows.t, rows.w, start + trees.astype(float))

        booster = self.cluster.watch(fit)
        stored = design.store(margins, booster)
        stored.each(lambda _: None)  # The caller is about to change the booster.
        return booster, stored

    def fit_scores(self, model: Any, training: Blocks[Design], seed: int) -> ScoreModel:
        fitted, rule = seeded_copy(model, seed), get_rule(model.rule)
        arms = training.sum(lambda rows: Arms.of(rows.t, rows.w))
        fitted._boost(rule, training, arms, 0, partial(self._grow, isinstance(model, TailoredXGBClassifier)))
        fitted._remember(rule, self.schema, np.arange(2))
        return ScoreModel(fitted.set_params(n_jobs=1))  # Dask runs a prediction task on each of a worker's threads.

    def fit_arms(self, model: Any, study: Blocks[Study], folds: Blocks[Folds], fold: int, seed: int) -> FoldModel:
        raise ValueError("on Dask, only the default outcome model can be trained")

    def grow_outcome_trees(
        self, study: Blocks[Study], folds: Blocks[Folds], starts: Sequence[LinearPart]
    ) -> list[Callable[[Any], np.ndarray]]:
        """The first fold's held-out loss chooses the rounds for all."""
        boosters: list[Any] = []
        for fold, linear in enumerate(starts):
            prepare = partial(outcome.tree_rows, linear=linear)
            train = as_arrays(training_rows(study, folds, fold).map(prepare))
            test = [] if boosters else as_arrays(held_out_rows(study, folds, fold).map(prepare))
            rounds = boosters[0].num_boosted_rounds() if boosters else outcome.MAX_ROUNDS
            least = {"min_child_weight": outcome.TREE_PARAMS["min_child_samples"]}
            params = _OUTCOME_PARAMS | ({"objective": "binary:logistic"} if linear.scale.binary else least)
            params["learning_rate"] = outcome.learning_rate(len(train[1]))
            fit = partial(train_xgboost, self.cluster.client, self.schema, params, rounds, train, test)
            boosters.append(self.cluster.watch(fit))
        return [partial(tree_margins, booster, self.schema) for booster in boosters]

    def columns(self, blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, Any]:
        """Return Dask series, partitioned and indexed like the user's frame."""
        parts = self.indexes.combine(blocks, lambda index, columns: pd.DataFrame(columns, index)).submit(lambda f: f)
        meta = self.cluster.gather([self.cluster.submit(lambda part: part.iloc[:0], part) for part in parts])[0]
        table = dask.dataframe.from_delayed(parts, meta=meta, divisions=self.divisions, verify_meta=False)
        return {name: table[name] for name in meta.columns}
