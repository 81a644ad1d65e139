"""Cross-fit the outcomes, on the folds of the scores: by a user's model, or by the default stack of models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...._core.inputs.covariates import Covariates
from ...._core.rows.blocks import Blocks, side_by_side
from ...._core.rows.column_sums import column_sums
from ...._core.rows.records import Study
from ...._core.types import Regressor
from ....weighting.cross_fitting.backend import FoldModel, RegressionJob, TreeSettings
from ....weighting.cross_fitting.fitting import CrossFitter, OutOfFold, covariates_vary, without_columns
from ....weighting.cross_fitting.folds import training_rows, weighted_for_training
from ....weighting.cross_fitting.other_models import ArmModels, outcome_levels
from ....weighting.estimators.extrapolation import Stack
from .model import ArmTerms, OutcomeModel, OutcomeStart, OutcomeUnits, with_treatment
from .stacking import ArmConstants, mix, stacking_weights

#: The arms get term models of their own where the predicted effect has over 15% of the outcome's variance.
_ARMS_DIFFER = 0.15
#: Each arm then needs 30 rows.
_LEAST_ARM_ROWS = 30
#: A row's prediction has an entry for each arm.
_BY_ARM = (2,)


@dataclass(frozen=True)
class OutOfFoldOutcomes(OutOfFold):
    """Predicted outcomes without and with treatment, shape (2, n)."""

    #: For the default model, the predictions without its trees.
    smooth: Blocks[np.ndarray] | None = None
    #: For the default model, the models that the predictions are mixed from.
    stack: Stack | None = None


def _users_outcomes(fitter: CrossFitter, study: Blocks[Study], model: Regressor) -> OutOfFoldOutcomes:
    """Fit a copy of a user's model in each arm of each fold."""
    read = fitter.backend.reader_for(model)
    rows = study.only()
    levels = outcome_levels(model, rows.y[rows.w > 0])

    def fit(fold: int) -> ArmModels:
        train = fitter.folds.only().train(fold)
        train = train[rows.w[train] > 0]
        arms = [rows.take(train[rows.t[train] == arm]) for arm in (0, 1)]
        return ArmModels.fit(model, read, arms, levels, fitter.seed)

    fitted = fitter.predict(study, fitter.each_fold(fit, model), _BY_ARM)
    return OutOfFoldOutcomes(fitted.models, fitted.predictions)


def _shared_models(
    fitter: CrossFitter, study: Blocks[Study], units: OutcomeUnits, overfits: bool
) -> list[OutcomeModel]:
    """Return each fold's model of both arms: a term model, and trees on what it leaves."""
    schema = fitter.backend.schema

    def fit_start(fold: int) -> OutcomeStart:
        return OutcomeStart.fit(weighted_for_training(study, fitter.folds, fold), schema, units)

    def for_trees(rows: Study) -> Study:
        matrix = with_treatment(rows.X.values, rows.t)
        return replace(rows, X=Covariates(matrix, schema), y=units.label(rows.y))

    starts = fitter.each_fold(fit_start)
    size = int(study.sum(lambda rows: np.count_nonzero(rows.w)))
    job = RegressionJob(
        rows=study.map(for_trees),
        folds=fitter.folds,
        starts=[start.matrix_margins for start in starts],
        binary=units.binary,
        settings=TreeSettings.for_table(size, schema.width, overfits),
    )
    return [
        OutcomeModel(start, trees.booster, trees.margins, trees.gains, trees.rounds)
        for start, trees in zip(starts, fitter.backend.grow_trees(job), strict=True)
    ]


def _stacked(weights: np.ndarray, members: Sequence[OutOfFold]) -> Blocks[np.ndarray]:
    predictions = side_by_side([member.predictions for member in members])
    return predictions.store(lambda predicted, by: mix(by, predicted), weights)


def _arms_differ(study: Blocks[Study], outcomes: Blocks[np.ndarray], units: OutcomeUnits) -> bool:
    """Say if the predicted effect varies enough, and the arms are large enough, for each to get its own model."""
    sums = study.combine(outcomes, lambda rows, mu: column_sums((mu[1] - mu[0])[:, None], rows.w[None]))
    effect_variance = sums.sum(lambda part: part).variance().item()
    arm_rows = study.sum(lambda rows: np.bincount(rows.t[rows.w > 0], minlength=2))
    return bool(effect_variance > _ARMS_DIFFER * units.deviation**2 and arm_rows.min() >= _LEAST_ARM_ROWS)


def _default_outcomes(fitter: CrossFitter, study: Blocks[Study], gaps: Blocks[np.ndarray] | None) -> OutOfFoldOutcomes:
    """Stack the model that the arms share with the arms' means and, where they differ much, their own term models."""
    units = OutcomeUnits.learn(study)
    reweighted = study.map(units.reweighted)

    def out_of_fold(models: Sequence[FoldModel]) -> OutOfFold:
        return fitter.predict(study, models, _BY_ARM)

    def weights_for(members: Sequence[OutOfFold]) -> np.ndarray:
        return stacking_weights(study, [member.predictions for member in members], gaps, units.deviation)

    def fit_arm_terms(fold: int) -> ArmTerms:
        training = weighted_for_training(reweighted, fitter.folds, fold)
        return ArmTerms.fit(training, fitter.backend.schema, units)

    shared = _shared_models(fitter, reweighted, units, overfits=gaps is not None)
    constants = [ArmConstants.fit(training_rows(study, fitter.folds, fold)) for fold in range(fitter.count)]
    members = [out_of_fold(shared), out_of_fold(constants)]
    weights = weights_for(members)
    if _arms_differ(study, _stacked(weights, members), units):
        members.append(out_of_fold(fitter.silent().each_fold(fit_arm_terms)))
        weights = weights_for(members)

    others = members[1:]
    models = [
        replace(model, others=tuple(member.models[fold] for member in others), weights=weights)
        for fold, model in enumerate(shared)
    ]
    without_trees = [out_of_fold([model.start for model in shared]), *others]
    stack = Stack([member.predictions for member in members], weights)
    return OutOfFoldOutcomes(models, _stacked(weights, members), _stacked(weights, without_trees), stack)


def cross_fit_outcomes(
    fitter: CrossFitter, study: Blocks[Study], model: Regressor | None = None, gaps: Blocks[np.ndarray] | None = None
) -> OutOfFoldOutcomes:
    """Predict each row's outcome without and with treatment, by `model` or else by the default one.

    `gaps`, shape (arms, rows), is each row's share of the population, less its share of the weighted arm. Given
    those, the default model aims at the least bias of AIPW, and otherwise at its own least error.
    """
    study = without_columns(study, fitter.ignored).map(Study.with_outcome)
    if not covariates_vary(study):
        means = fitter.predict_constant(study, ArmConstants.fit(study), _BY_ARM)
        return OutOfFoldOutcomes(means.models, means.predictions)
    if model is None:
        return _default_outcomes(fitter, study, gaps)
    return _users_outcomes(fitter, study, model)
