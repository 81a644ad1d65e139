"""The back end for a table in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Study
from ..._core.runtime import one_blas_thread, release_freed_memory, usable_cores
from ...studies.pipeline.outcome import model as outcome
from ...studies.pipeline.outcome.model import OutcomeModel, OutcomeStart, TreeSettings
from ..classifiers.boosted import BoostedClassifier, thread_count
from ..classifiers.lgbm import LIGHTGBM_BASICS, lightgbm_subset
from .backend import T
from .folds import Folds, make_folds
from .other_models import ArmModels, RowReader, ScoreModel, fit_arm_models, fit_score_model, outcome_levels


def _starts_with_terms(model: Any) -> bool:
    """None stands for the default outcome model."""
    return model is None or (isinstance(model, BoostedClassifier) and model._starts_from_regression(True))


@dataclass(frozen=True)
class MemoryBackend:
    """`X` is the table as the user gave it, for models that read frames."""

    X: Any
    schema: Schema
    n_jobs: int | None = None
    cells: int = 0
    #: Where the rows are pieces of counts, each one's row in `X`.
    source: np.ndarray | None = None

    @classmethod
    def of(cls, X: Any, data: Covariates, n_jobs: int | None = None) -> MemoryBackend:
        return cls(X, data.schema, n_jobs, data.values.size)

    @property
    def index(self) -> Any:
        index = getattr(self.X, "index", None)
        return index if hasattr(index, "equals") else None

    def deal(self, study: Blocks[Design], folds: Any, seed: int) -> Blocks[Folds]:
        return Blocks(make_folds(folds, study.only(), seed))

    def _threads(self, model: Any) -> int:
        return thread_count(self.n_jobs if model is None else model.n_jobs, self.cells) or usable_cores()

    def for_each_fold(self, fit: Callable[[int], T], count: int, model: Any) -> Iterator[T]:
        """Term models are fitted side by side, on one BLAS thread each. Their matrices are too thin to share out."""
        if not _starts_with_terms(model):
            yield from map(fit, range(count))
            return
        threads = min(self._threads(model), count)
        with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
            if threads == 1:
                yield from map(fit, range(count))
                return
            for fitted in pool.map(fit, range(count)):
                release_freed_memory()
                yield fitted

    def fit_scores(self, model: Any, training: Blocks[Design], schema: Schema, seed: int, folds: int) -> ScoreModel:
        """The `folds` that are fitted side by side share the threads."""
        read = RowReader.for_model(model, self.X, self.source)
        if not _starts_with_terms(model):
            return fit_score_model(model, read, training.only(), seed)
        share = clone(model).set_params(n_jobs=max(self._threads(model) // folds, 1))
        fitted = fit_score_model(share, read, training.only(), seed)
        fitted.classifier.set_params(n_jobs=model.n_jobs)
        return fitted

    def fit_arms(self, model: Any, study: Blocks[Study], folds: Blocks[Folds], fold: int, seed: int) -> ArmModels:
        rows, train = study.only(), folds.only().train(fold)
        train = train[rows.w[train] > 0]
        arms = [rows.take(train[rows.t[train] == arm]) for arm in (0, 1)]
        read = RowReader.for_model(model, self.X, self.source)
        return fit_arm_models(model, read, arms, outcome_levels(model, rows.y[rows.w > 0]), seed)

    def grow_outcome_trees(
        self, study: Blocks[Study], folds: Blocks[Folds], starts: Sequence[OutcomeStart], settings: TreeSettings
    ) -> list[OutcomeModel]:
        """The folds grow in step, and their joint held-out loss says when to stop."""
        import lightgbm

        rows, dealt, units = study.only(), folds.only(), starts[0].units
        threads = thread_count(self.n_jobs, self.cells)
        params = LIGHTGBM_BASICS | {
            "objective": "binary" if units.binary else "regression",
            "num_leaves": settings.leaves,
            "max_bin": settings.bins,
            "learning_rate": settings.learning_rate,
            "min_child_samples": settings.least_leaf_rows,
            "reg_lambda": settings.l2,
            "feature_pre_filter": False,
            "num_threads": threads,
            "verbose": -1,
        }
        label, matrix = units.label(rows.y), outcome.with_treatment(rows.X.values, rows.t)
        binned = lightgbm.Dataset(matrix, label, categorical_feature=list(self.schema.categories), params=params)
        binned.construct()
        release_freed_memory()

        boosters = []
        for fold, start in enumerate(starts):
            margins, parts = start.matrix_margins(matrix), (dealt.train(fold), dealt.test(fold))
            train, test = (lightgbm_subset(binned, i, label[i], rows.w[i], margins[i]) for i in parts)
            boosters.append(lightgbm.Booster(params, train).add_valid(test, "held out"))

        shares, losses = np.bincount(dealt.held_out_in, rows.w), list[float]()
        while not (losses and settings.is_done(losses)):
            for booster in boosters:
                booster.update()
            losses.append(sum(w * b.eval_valid()[0][2] for w, b in zip(shares, boosters, strict=True) if w))
        models, kept = [], settings.rounds_to_keep(losses)
        for start, booster in zip(starts, boosters, strict=True):
            trees = lightgbm.Booster(model_str=booster.model_to_string(kept))  # Frees the rows.
            predict = partial(trees.predict, raw_score=True, num_threads=threads)
            models.append(OutcomeModel(start, trees, predict, trees.feature_importance("gain"), kept))
        return models

    @staticmethod
    def columns(blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, Any]:
        return blocks.only()
