"""Cross-fit the default outcome model: the model that the arms share, stacked with models of each arm alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ...._core.rows.blocks import Blocks, side_by_side
from ...._core.rows.column_sums import column_sums
from ...._core.rows.records import Study
from ....weighting.cross_fitting.backend import Backend, FoldModel
from ....weighting.cross_fitting.folds import Folds, training_rows, weighted_for_training
from .model import ArmTerms, OutcomeStart, OutcomeUnits, TreeSettings
from .stacking import ArmConstants, mix, stacking_weights

#: The arms get term models of their own where the predicted effect has over 15% of the outcome's variance.
_ARMS_DIFFER = 0.15
#: Each arm then needs 30 rows.
_LEAST_ARM_ROWS = 30


@dataclass(frozen=True)
class OutOfFold:
    models: Sequence[FoldModel]
    predictions: Blocks[np.ndarray]
    #: For the default outcome model, the predictions without its trees.
    smooth: Blocks[np.ndarray] | None = None


class Fitter(Protocol):
    @property
    def backend(self) -> Backend: ...

    @property
    def folds(self) -> Blocks[Folds]: ...

    @property
    def count(self) -> int: ...

    def each_fold(self, fit: Callable[[int], Any], model: Any) -> list[Any]: ...

    def predict(self, study: Blocks[Study], models: Sequence[FoldModel], shape: tuple[int, ...]) -> OutOfFold: ...


def _stacked(weights: np.ndarray, predictions: Sequence[Blocks[np.ndarray]]) -> Blocks[np.ndarray]:
    return side_by_side(predictions).store(lambda predicted, by: mix(by, predicted), weights)


def _arms_differ(study: Blocks[Study], outcomes: Blocks[np.ndarray], units: OutcomeUnits) -> bool:
    sums = study.combine(outcomes, lambda rows, mu: column_sums((mu[1] - mu[0])[:, None], rows.w[None]))
    arm_rows = study.sum(lambda rows: np.bincount(rows.t[rows.w > 0], minlength=2))
    effect_variance = sums.sum(lambda part: part).variance().item()
    return bool(effect_variance > _ARMS_DIFFER * units.deviation**2 and arm_rows.min() >= _LEAST_ARM_ROWS)


def default_outcomes(fitter: Fitter, study: Blocks[Study], gaps: Blocks[np.ndarray] | None) -> OutOfFold:
    """`gaps` are those of `stacking_weights`. Without them, the model aims at the least error, not the least bias."""
    backend, folds, units = fitter.backend, fitter.folds, OutcomeUnits.learn(study)
    learnt = study.map(units.reweighted)
    size = int(study.sum(lambda rows: np.count_nonzero(rows.w)))
    settings = TreeSettings.for_table(size, backend.schema.width, overfits=gaps is not None)

    def fit(kind: Any, fold: int) -> Any:
        return kind.fit(weighted_for_training(learnt, folds, fold), backend.schema, units)

    starts = fitter.each_fold(partial(fit, OutcomeStart), None)
    shared = backend.grow_outcome_trees(learnt, folds, starts, settings)
    others: list[list[Any]] = [[ArmConstants.fit(training_rows(study, folds, fold)) for fold in range(fitter.count)]]
    predictions = [fitter.predict(study, models, (2,)).predictions for models in (shared, *others)]
    weights = stacking_weights(study, predictions, gaps, units.deviation)
    if _arms_differ(study, _stacked(weights, predictions), units):
        others.append(list(backend.for_each_fold(partial(fit, ArmTerms), fitter.count, None)))
        predictions.append(fitter.predict(study, others[-1], (2,)).predictions)
        weights = stacking_weights(study, predictions, gaps, units.deviation)

    models = [replace(model, others=tuple(rest), weights=weights) for model, *rest in zip(shared, *others, strict=True)]
    without_trees = [fitter.predict(study, starts, (2,)).predictions, *predictions[1:]]
    return OutOfFold(models, _stacked(weights, predictions), _stacked(weights, without_trees))
