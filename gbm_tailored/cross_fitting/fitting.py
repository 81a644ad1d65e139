"""Fit a model in each fold, and predict the rows that it did not see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..models.outcome import OutcomeStart, OutcomeUnits, TreeSettings
from ..study.blocks import Blocks
from ..study.records import Design, Study
from .backend import Backend, FoldModel
from .folds import Folds, training_rows

Model = TypeVar("Model", bound=FoldModel)


@dataclass(frozen=True)
class OutOfFold:
    models: Sequence[FoldModel]
    predictions: Blocks[np.ndarray]


def _predict(block: tuple[Design, Folds], models: Sequence[FoldModel], shape: tuple[int, ...]) -> np.ndarray:
    rows, folds = block
    predictions = np.empty((*shape, len(rows.t)))
    for fold, model in enumerate(models):
        if (test := folds.test(fold)).size:
            predictions[..., test] = model.predict(rows.X.take(test))
    return predictions


@dataclass(frozen=True)
class CrossFitter:
    """One set of folds. `tick` is called after each fold's fit."""

    backend: Backend
    folds: Blocks[Folds]
    seed: int
    tick: Callable[[], Any] = lambda: None

    @property
    def count(self) -> int:
        return self.folds.each(lambda folds: folds.count)[0]

    def _each_fold(self, fit: Callable[[int], Model]) -> list[Model]:
        models = []
        for fold in range(self.count):
            models.append(fit(fold))
            self.tick()
        return models

    def predict(self, study: Blocks[Design], models: Sequence[FoldModel], shape: tuple[int, ...]) -> OutOfFold:
        pairs = study.combine(self.folds, lambda rows, folds: (rows, folds))
        return OutOfFold(models, pairs.store(partial(_predict, shape=shape), models))

    def scores(self, study: Blocks[Design], model: Any) -> OutOfFold:
        def fit(fold: int) -> FoldModel:
            return self.backend.fit_scores(model, training_rows(study, self.folds, fold), self.seed)

        return self.predict(study, self._each_fold(fit), ())

    def outcomes(self, study: Blocks[Study], model: Any) -> OutOfFold:
        """Predict the outcomes without and with treatment, by `model` or, for None, by the default one."""
        if model is not None:
            fit = partial(self.backend.fit_arms, model, study, self.folds, seed=self.seed)
            return self.predict(study, self._each_fold(fit), (2,))
        units, schema = OutcomeUnits.learn(study), self.backend.schema
        starts = self._each_fold(lambda fold: OutcomeStart.fit(training_rows(study, self.folds, fold), schema, units))
        settings = TreeSettings.for_rows(int(study.sum(lambda rows: np.count_nonzero(rows.w))))
        return self.predict(study, self.backend.grow_outcome_trees(study, self.folds, starts, settings), (2,))
