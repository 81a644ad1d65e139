"""Fit a model in each fold, predict the rows that it did not see, and find which columns those predictions use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from sklearn.dummy import DummyClassifier

from ..._core.inputs.covariates import Covariates, Schema, row_blocks, to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design, Rows
from ..._core.types import Classifier, Regressor
from .backend import Backend, FoldModel
from .clusters import centre_on_treated_shares
from .folds import Folds, training_rows
from .other_models import ScoreModel

Model = TypeVar("Model", bound=FoldModel)

#: For importances, each model predicts about 20,000 shuffled rows, and at most 5 million cells at once.
_SHUFFLED_ROWS = 20_000
_SHUFFLED_CELLS = 5_000_000
#: However wide the table, a fold shuffles 8 rows of each block.
_LEAST_SHUFFLED_ROWS = 8


@dataclass(frozen=True)
class OutOfFold:
    """Each fold's model, and each row's prediction by the model that did not see it."""

    models: Sequence[FoldModel]
    predictions: Blocks[np.ndarray]


def _constant_score(study: Blocks[Design]) -> ScoreModel:
    """Return the model that gives every row the treated share of the weight."""
    prior = DummyClassifier().fit(np.zeros((2, 1)), [0, 1], sample_weight=study.sum(Design.arm_totals))
    return ScoreModel(prior)


def without_columns(study: Blocks[Rows], columns: Sequence[int]) -> Blocks[Rows]:
    """Return the study with these covariates blanked."""
    if not columns:
        return study
    return study.map(lambda rows: replace(rows, X=rows.X.without(list(columns))))


def _distinct_rows(rows: Design) -> set[bytes]:
    """Return two of a block's distinct rows of covariates, or as many as it has."""
    values = rows.X.values
    for block in row_blocks(*values.shape):
        first = to_dense(values[:1])
        part = to_dense(values[block])
        is_same = (part == first) | (np.isnan(part) & np.isnan(first))
        if not is_same.all():
            return {first.tobytes(), part[is_same.all(axis=1).argmin()].tobytes()}
    return {row.tobytes() for row in to_dense(values[:1])}


def covariates_vary(study: Blocks[Design]) -> bool:
    """Say if any two rows differ in a covariate."""
    return len(set().union(*study.each(_distinct_rows))) > 1


def _no_tick() -> None:
    """Stand in for a progress bar."""


def _predict_held_out(block: tuple[Design, Folds], models: Sequence[FoldModel], shape: tuple[int, ...]) -> np.ndarray:
    rows, folds = block
    predictions = np.empty((*shape, len(rows.t)))
    for fold, model in enumerate(models):
        test = folds.test(fold)
        if test.size:
            predictions[..., test] = model.predict(rows.X.take(test))
    return predictions


@dataclass(frozen=True)
class CrossFitter:
    """One set of folds, on which scores and any other models are fitted."""

    backend: Backend
    folds: Blocks[Folds]
    seed: int
    #: Called after each fold's fit.
    tick: Callable[[], object] = _no_tick
    #: True where the covariates name the clusters, and the treatment varies within them.
    within_clusters: bool = False
    #: The columns that no model may read.
    ignored: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        """The number of folds."""
        return self.folds.each(lambda folds: folds.count)[0]

    @property
    def matched_sets(self) -> bool:
        """Whether the effect is estimated within clusters that the models do not see."""
        return self.within_clusters and bool(self.ignored)

    def silent(self) -> CrossFitter:
        """Return the fitter for fits that the progress bar does not count."""
        return replace(self, tick=_no_tick)

    def each_fold(self, fit: Callable[[int], Model], model: Classifier | Regressor | None = None) -> list[Model]:
        """Return ``fit(fold)`` for each fold. The kind of `model` decides whether folds run side by side."""
        fitted = []
        for found in self.backend.for_each_fold(fit, self.count, model):
            fitted.append(found)
            self.tick()
        return fitted

    def predict(self, study: Blocks[Design], models: Sequence[FoldModel], shape: tuple[int, ...]) -> OutOfFold:
        """Predict each row by the model of the fold that holds it out. One row's prediction has this `shape`."""
        pairs = study.combine(self.folds, lambda rows, folds: (rows, folds))
        predictions = pairs.store(partial(_predict_held_out, shape=shape), models)
        return OutOfFold(models, predictions)

    def predict_constant(self, study: Blocks[Design], model: FoldModel, shape: tuple[int, ...]) -> OutOfFold:
        """Predict each row by one model that reads no covariate. It cannot overfit, so folds would only add noise."""
        return self.predict(study, self.each_fold(lambda _: model), shape)

    def classify(self, study: Blocks[Design], model: Classifier, schema: Schema) -> OutOfFold:
        """Return each row's out-of-fold chance that `t` is 1. `schema` describes the study's `X`."""
        study = without_columns(study, self.ignored)
        if not covariates_vary(study):
            return self.predict_constant(study, _constant_score(study), ())

        def fit(fold: int) -> FoldModel:
            training = training_rows(study, self.folds, fold)
            return self.backend.fit_scores(model, training, schema, self.seed, self.count)

        return self.predict(study, self.each_fold(fit, model), ())

    def scores(self, study: Blocks[Design], model: Classifier) -> OutOfFold:
        """Return each row's out-of-fold probability of treatment."""
        fitted = self.classify(study, model, self.backend.schema)
        if not self.matched_sets:
            return fitted
        return replace(fitted, predictions=centre_on_treated_shares(study, fitted.predictions))


def _squared_changes(model: FoldModel, rows: Design) -> np.ndarray:
    """Return the weighted sum of squared changes in the predictions, as each column in turn is shuffled."""
    schema = rows.X.schema
    values = to_dense(rows.X.values)
    width = schema.width

    def predict(matrix: np.ndarray) -> np.ndarray:
        return model.predict(Covariates(schema.stored(matrix), schema))

    before = predict(values)[..., None, :]
    changes = np.zeros(width)
    batches = min(width, 1 + width * values.size // _SHUFFLED_CELLS)
    for columns in np.array_split(np.arange(width), batches):
        copies = np.tile(values, (len(columns), 1, 1))
        shuffled = np.roll(values[:, columns], 1, axis=0)
        copies[np.arange(len(columns)), :, columns] = shuffled.T
        after = predict(copies.reshape(-1, width))
        after = after.reshape(*after.shape[:-1], len(columns), -1)
        squares = (after - before) ** 2 @ rows.w
        changes[columns] = squares.reshape(-1, len(columns)).sum(axis=0)
    return changes


def _changes_in_block(block: tuple[Design, Folds], models: Sequence[FoldModel], blocks: int) -> np.ndarray:
    rows, folds = block
    rng = np.random.default_rng(0)
    width = rows.X.schema.width
    size = max(_LEAST_SHUFFLED_ROWS, _SHUFFLED_ROWS // (width * blocks))
    changes = np.zeros(width)
    for fold, model in enumerate(models):
        test = folds.test(fold)
        sample = rng.permutation(test[rows.w[test] > 0])[:size]
        if len(sample) > 1:
            changes += _squared_changes(model, rows.take(sample))
    return changes


def permutation_importances(study: Blocks[Design], folds: Blocks[Folds], models: Sequence[FoldModel]) -> np.ndarray:
    """Return each column's share in the squared change of the out-of-fold predictions when it alone is shuffled."""
    if not covariates_vary(study):
        return np.zeros(study.each(lambda rows: rows.X.schema.width)[0])
    pairs = study.combine(folds, lambda rows, assigned: (rows, assigned))
    by_block = pairs.store(partial(_changes_in_block, blocks=len(study.blocks)), models)
    changes = by_block.sum(lambda part: part)
    return changes / changes.sum() if changes.any() else changes
