"""Fit a model in each fold, and predict the rows that it did not see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..inputs.covariates import Covariates, Schema
from ..models.outcome.model import LOSS_TOLERANCE, OutcomeStart, OutcomeUnits, TreeSettings, with_treatment
from ..study.blocks import Blocks
from ..study.records import Design, Study
from .backend import Backend, FoldModel
from .folds import Folds, training_rows

Model = TypeVar("Model", bound=FoldModel)

#: With fewer missing outcomes to train on, the chance of being observed is just each arm's rate.
_LEAST_MISSING = 5
#: Trees that remove this share of the term model's held-out error have met a shape that they follow only slowly.
_MUCH_FOUND = 0.08
#: Local slopes need so many rows to train on.
_LEAST_SLOPE_ROWS = 1000


def _no_tick() -> None:
    pass


@dataclass(frozen=True)
class OutOfFold:
    models: Sequence[FoldModel]
    predictions: Blocks[np.ndarray]
    #: For the default outcome model, the predictions of its term model alone.
    smooth: Blocks[np.ndarray] | None = None


def _squared_error(study: Blocks[Study], outcomes: Blocks[np.ndarray]) -> float:
    errors = study.combine(outcomes, lambda rows, mu: rows.w @ (rows.y - np.where(rows.t, mu[1], mu[0])) ** 2)
    return float(errors.sum(lambda error: error))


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
    tick: Callable[[], Any] = _no_tick

    @property
    def count(self) -> int:
        return self.folds.each(lambda folds: folds.count)[0]

    def _each_fold(self, fit: Callable[[int], Model], model: Any) -> list[Model]:
        fitted = []
        for found in self.backend.for_each_fold(fit, self.count, model):
            fitted.append(found)
            self.tick()
        return fitted

    def predict(self, study: Blocks[Design], models: Sequence[FoldModel], shape: tuple[int, ...]) -> OutOfFold:
        pairs = study.combine(self.folds, lambda rows, folds: (rows, folds))
        return OutOfFold(models, pairs.store(partial(_predict, shape=shape), models))

    def scores(self, study: Blocks[Design], model: Any) -> OutOfFold:
        return self._classify(study, model, self.backend.schema)

    def _classify(self, study: Blocks[Design], model: Any, schema: Schema) -> OutOfFold:
        def fit(fold: int) -> FoldModel:
            return self.backend.fit_scores(model, training_rows(study, self.folds, fold), schema, self.seed)

        return self.predict(study, self._each_fold(fit, model), ())

    def response_chances(self, study: Blocks[Study], model: Any) -> Blocks[np.ndarray]:
        """Return each row's chance of having an outcome, given its covariates and its treatment."""
        schema = replace(self.backend.schema, width=self.backend.schema.width + 1, names=None)

        def response(rows: Study) -> Design:
            assert rows.observed is not None
            X = Covariates(with_treatment(rows.X.values, rows.t), schema)
            return Design(X=X, t=rows.observed.astype(np.int64), w=rows.w, groups=rows.groups, offset=rows.offset)

        def missing_by_fold(rows: Design, folds: Folds) -> np.ndarray:
            return np.bincount(folds.held_out_in[(rows.t == 0) & (rows.w > 0)], minlength=folds.count)

        responses = study.map(response)
        missing = responses.combine(self.folds, missing_by_fold).sum(lambda counts: counts)
        if missing.sum() - missing.max() < _LEAST_MISSING:
            rates = study.sum(lambda rows: rows.with_outcome().arm_totals()) / study.sum(Study.arm_totals)
            return study.map(lambda rows: rates[rows.t])
        return replace(self, tick=_no_tick)._classify(responses, model, schema).predictions

    def outcomes(self, study: Blocks[Study], model: Any, scores_are_known: bool = False) -> OutOfFold:
        """Predict the outcomes without and with treatment, by `model` or, for None, by the default one."""
        study = study.map(Study.with_outcome)
        if model is not None:
            fit = partial(self.backend.fit_arms, model, study, self.folds, seed=self.seed)
            return self.predict(study, self._each_fold(fit, model), (2,))
        return self._default_outcomes(study, scores_are_known)

    def _default_outcomes(self, study: Blocks[Study], scores_are_known: bool) -> OutOfFold:
        """Grow trees on the term model. Where they find much, grow them again, on local slopes as well."""
        units, schema = OutcomeUnits.learn(study), self.backend.schema
        starts = self._each_fold(
            lambda fold: OutcomeStart.fit(training_rows(study, self.folds, fold), schema, units), None
        )
        row_count = int(study.sum(lambda rows: np.count_nonzero(rows.w)))
        settings = TreeSettings.for_rows(row_count, overruns=not scores_are_known)
        models = self.backend.grow_outcome_trees(study, self.folds, starts, settings)
        smooth = self.predict(study, starts, (2,)).predictions
        plain = replace(self.predict(study, models, (2,)), smooth=smooth)

        error = _squared_error(study, plain.predictions)
        found_much = error < (1 - _MUCH_FOUND) * _squared_error(study, smooth)
        if not found_much or units.binary or scores_are_known or row_count < _LEAST_SLOPE_ROWS:
            return plain

        def with_slopes(fold: int) -> OutcomeStart:
            return models[fold].start_with_slopes(training_rows(study, self.folds, fold), settings)

        sloped = list(self.backend.for_each_fold(with_slopes, self.count, None))
        refined = self.predict(study, self.backend.grow_outcome_trees(study, self.folds, sloped, settings), (2,))
        is_sound = _squared_error(study, refined.predictions) < LOSS_TOLERANCE * error
        return replace(refined, smooth=smooth) if is_sound else plain
