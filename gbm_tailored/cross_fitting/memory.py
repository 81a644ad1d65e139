"""The back end for a table in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..models import outcome
from ..models.boosted import thread_count
from ..models.lgbm import lightgbm_subset
from ..models.outcome_linear import LinearPart
from ..study.blocks import Blocks
from ..study.records import Design, Study
from .folds import Folds, make_folds
from .other_models import ArmModels, RowReader, ScoreModel, fit_arm_models, fit_score_model, outcome_levels


@dataclass(frozen=True)
class MemoryBackend:
    """`X` is the table as the user gave it, for models that read frames."""

    X: Any
    n_jobs: int | None = None

    def deal(self, study: Blocks[Design], folds: Any, seed: int) -> Blocks[Folds]:
        return Blocks(make_folds(folds, study.only(), seed))

    def fit_scores(self, model: Any, training: Blocks[Design], seed: int) -> ScoreModel:
        return fit_score_model(model, RowReader.for_model(model, self.X), training.only(), seed)

    def fit_arms(self, model: Any, study: Blocks[Study], folds: Blocks[Folds], fold: int, seed: int) -> ArmModels:
        rows, train = study.only(), folds.only().train(fold)
        arms = [rows.take(train[rows.t[train] == arm]) for arm in (0, 1)]
        return fit_arm_models(model, RowReader.for_model(model, self.X), arms, outcome_levels(model, rows.y), seed)

    def grow_outcome_trees(
        self, study: Blocks[Study], folds: Blocks[Folds], starts: Sequence[LinearPart]
    ) -> list[Callable[[Any], np.ndarray]]:
        """The folds grow in step, and stop at their best joint held-out loss."""
        import lightgbm

        rows, dealt, scale = study.only(), folds.only(), starts[0].scale
        threads = thread_count(self.n_jobs, rows.X.values.size)
        rate = outcome.learning_rate(len(rows.t))
        params = outcome.TREE_PARAMS | {"objective": scale.objective, "learning_rate": rate, "num_threads": threads}
        label, values = scale.label(rows.y), outcome.with_treatment(rows.X.values, rows.t)
        binned = lightgbm.Dataset(values, label, categorical_feature=list(rows.X.schema.categories), params=params)
        binned.construct()

        boosters = []
        for fold, linear in enumerate(starts):
            start = np.choose(rows.t, linear.margins(rows.X))
            parts = (dealt.train(fold), dealt.test(fold))
            train, test = (lightgbm_subset(binned, i, label[i], rows.w[i], start[i]) for i in parts)
            boosters.append(lightgbm.Booster(params, train).add_valid(test, "held out"))

        shares, losses = np.bincount(dealt.held_out_in, rows.w), []
        for step in range(outcome.MAX_ROUNDS):
            for booster in boosters:
                booster.update()
            losses.append(sum(w * b.eval_valid()[0][2] for w, b in zip(shares, boosters, strict=True) if w))
            if step >= np.argmin(losses) + outcome.PATIENCE:
                break
        options = {"raw_score": True, "num_iteration": int(np.argmin(losses)) + 1, "num_threads": threads}
        return [partial(booster.predict, **options) for booster in boosters]

    def columns(self, blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, Any]:
        return blocks.only()
