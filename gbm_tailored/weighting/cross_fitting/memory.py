"""The back end for a table in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.runtime import one_blas_thread, release_freed_memory, usable_cores
from ..._core.types import Classifier, NativeSeries, Regressor, TableLike
from ..classifiers.boosted import BoostedClassifier
from ..classifiers.lgbm import LIGHTGBM_BASICS, lightgbm_subset
from ..classifiers.training import thread_count
from .backend import GrownTrees, RegressionJob, T
from .folds import Folds, FoldsLike, assign_folds
from .other_models import RowReader, ScoreModel, fit_score_model

if TYPE_CHECKING:
    import lightgbm


def _fits_terms(model: Classifier | Regressor | None) -> bool:
    """Say if a fit is, or begins with, that of a term model."""
    if isinstance(model, BoostedClassifier):
        return model._starts_from_regression(True)
    return model is None


def _lightgbm_params(job: RegressionJob, threads: int) -> dict[str, Any]:
    settings = job.settings
    return LIGHTGBM_BASICS | {
        "objective": "binary" if job.binary else "regression",
        "num_leaves": settings.leaves,
        "max_bin": settings.bins,
        "learning_rate": settings.learning_rate,
        "min_child_samples": settings.least_leaf_rows,
        "reg_lambda": settings.l2,
        "feature_pre_filter": False,
        "num_threads": threads,
        "verbose": -1,
    }


def _untrained_boosters(job: RegressionJob, schema: Schema, params: dict[str, Any]) -> list[lightgbm.Booster]:
    """Return a booster for each fold, which validates on the fold's held-out rows. The table is binned once."""
    import lightgbm

    rows = job.rows.only()
    folds = job.folds.only()
    binned = lightgbm.Dataset(rows.X.values, rows.y, categorical_feature=list(schema.categories), params=params)
    binned.construct()
    release_freed_memory()

    def subset(positions: np.ndarray, margins: np.ndarray) -> lightgbm.Dataset:
        return lightgbm_subset(binned, positions, rows.y[positions], rows.w[positions], margins[positions])

    boosters = []
    for fold, start in enumerate(job.starts):
        margins = start(rows.X.values)
        train = subset(folds.train(fold), margins)
        test = subset(folds.test(fold), margins)
        boosters.append(lightgbm.Booster(params, train).add_valid(test, "held out"))
    return boosters


def _held_out_loss(booster: lightgbm.Booster) -> float:
    _, _, loss, *_ = booster.eval_valid()[0]
    return loss


def _first_trees(booster: lightgbm.Booster, rounds: int, threads: int) -> GrownTrees:
    """Return a booster's first trees, in a copy that does not hold on to the rows."""
    import lightgbm

    trees = lightgbm.Booster(model_str=booster.model_to_string(rounds))
    margins = partial(trees.predict, raw_score=True, num_threads=threads)
    return GrownTrees(trees, margins, trees.feature_importance("gain"), rounds)


@dataclass(frozen=True)
class MemoryBackend:
    """Fits models in this process. `Backend` describes the methods."""

    #: The table as the user gave it, for models that read frames.
    X: TableLike | None
    schema: Schema
    n_jobs: int | None = None
    #: The size of the encoded table, which decides whether threads pay.
    cells: int = 0
    #: Where the rows are pieces of counts, each one's row in `X`.
    source: np.ndarray | None = None

    @classmethod
    def of(cls, X: TableLike | None, data: Covariates, n_jobs: int | None = None) -> MemoryBackend:
        """Return the back end for the table `X`, which is encoded as `data`."""
        return cls(X, data.schema, n_jobs, data.values.size)

    @property
    def index(self) -> Any:
        index = getattr(self.X, "index", None)
        return index if hasattr(index, "equals") else None

    def assign_folds(self, study: Blocks[Design], folds: FoldsLike, seed: int) -> Blocks[Folds]:
        return Blocks(assign_folds(study.only(), folds, seed))

    def reader_for(self, model: Classifier | Regressor) -> RowReader:
        return RowReader.for_model(model, self.X, self.source)

    def _threads(self, model: Classifier | Regressor | None) -> int:
        n_jobs = getattr(model, "n_jobs", self.n_jobs)
        return thread_count(n_jobs, self.cells) or usable_cores()

    def for_each_fold(
        self, fit: Callable[[int], T], count: int, model: Classifier | Regressor | None = None
    ) -> Iterator[T]:
        """Fit term models side by side, on one BLAS thread each. Their matrices are too thin to share out."""
        if not _fits_terms(model):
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

    def fit_scores(
        self, model: Classifier, training: Blocks[Design], schema: Schema, seed: int, folds: int
    ) -> ScoreModel:
        """Fit one fold's classifier. Folds that are fitted side by side share the threads."""
        read = self.reader_for(model)
        if not (isinstance(model, BoostedClassifier) and _fits_terms(model)):
            return fit_score_model(model, read, training.only(), seed)
        threads = max(self._threads(model) // folds, 1)
        fitted = fit_score_model(clone(model).set_params(n_jobs=threads), read, training.only(), seed)
        fitted.classifier.set_params(n_jobs=model.n_jobs)
        return fitted

    def grow_trees(self, job: RegressionJob) -> list[GrownTrees]:
        """Grow the folds' trees in step, with LightGBM. Their joint held-out loss says when to stop."""
        threads = thread_count(self.n_jobs, self.cells)
        boosters = _untrained_boosters(job, self.schema, _lightgbm_params(job, threads))
        fold_weights = np.bincount(job.folds.only().held_out_in, job.rows.only().w, len(boosters))
        losses: list[float] = []
        while not job.settings.is_done(losses):
            loss = 0.0
            for booster, weight in zip(boosters, fold_weights, strict=True):
                booster.update()
                if weight:
                    loss += weight * _held_out_loss(booster)
            losses.append(loss)
        rounds = job.settings.rounds_to_keep(losses)
        return [_first_trees(booster, rounds, threads) for booster in boosters]

    @staticmethod
    def columns(blocks: Blocks[dict[str, np.ndarray]]) -> dict[str, NativeSeries]:
        return blocks.only()
