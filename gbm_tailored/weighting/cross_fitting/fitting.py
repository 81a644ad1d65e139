"""Fit a model in each fold, and predict the rows that it did not see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Rows, Study
from ...studies.pipeline.outcome.cross_fitting import OutOfFold, default_outcomes
from ...studies.pipeline.outcome.model import with_treatment
from .backend import Backend, FoldModel
from .folds import Folds, training_rows

Model = TypeVar("Model", bound=FoldModel)

#: With fewer missing outcomes to train on, the chance of being observed is just each arm's rate.
_LEAST_MISSING = 5


def _no_tick() -> None:
    pass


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
    #: True where the covariates name the clusters, and the treatment varies within them.
    within_clusters: bool = False
    #: The columns that no model may read.
    ignored: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return self.folds.each(lambda folds: folds.count)[0]

    def _readable(self, study: Blocks[Rows]) -> Blocks[Rows]:
        ignored = list(self.ignored)
        return study.map(lambda rows: replace(rows, X=rows.X.without(ignored))) if ignored else study

    def each_fold(self, fit: Callable[[int], Model], model: Any) -> list[Model]:
        fitted = []
        for found in self.backend.for_each_fold(fit, self.count, model):
            fitted.append(found)
            self.tick()
        return fitted

    def predict(self, study: Blocks[Design], models: Sequence[FoldModel], shape: tuple[int, ...]) -> OutOfFold:
        pairs = study.combine(self.folds, lambda rows, folds: (rows, folds))
        return OutOfFold(models, pairs.store(partial(_predict, shape=shape), models))

    def scores(self, study: Blocks[Design], model: Any) -> OutOfFold:
        return self._classify(self._readable(study), model, self.backend.schema)

    def _classify(self, study: Blocks[Design], model: Any, schema: Schema) -> OutOfFold:
        def fit(fold: int) -> FoldModel:
            return self.backend.fit_scores(model, training_rows(study, self.folds, fold), schema, self.seed, self.count)

        return self.predict(study, self.each_fold(fit, model), ())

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

    def outcomes(self, study: Blocks[Study], model: Any, gaps: Blocks[np.ndarray] | None = None) -> OutOfFold:
        """Predict the outcomes without and with treatment, by `model` or, for None, by the default one.

        `gaps`, shape (arms, rows), is each row's share of the population, less its share of the weighted arm.
        """
        study = self._readable(study).map(Study.with_outcome)
        if model is None:
            return default_outcomes(self, study, gaps)
        fit = partial(self.backend.fit_arms, model, study, self.folds, seed=self.seed)
        return self.predict(study, self.each_fold(fit, model), (2,))
