"""Regress doubly robust pseudo-outcomes on covariates, by a user's regressor or by the default stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.validation import check_vector
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import FittedStudy, Study
from ..._core.types import BoolArray, FloatArray, IntArray, Regressor, TableLike
from ...plugin.pilot.terms.fitting import fit_terms
from ...plugin.pilot.terms.model import TermModel
from ...plugin.pilot.terms.problem import Penalties, Regression
from ...plugin.pilot.terms.sampling import fit_on_sample, level_counts
from ...weighting.classifiers.lgbm import LIGHTGBM_BASICS
from ...weighting.classifiers.training import thread_count
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.other_models import RowReader, seeded_copy
from ...weighting.cross_fitting.routing import fit_nested
from ...weighting.estimators.formulas import aipw_effect
from ..pipeline.options import Options
from .new_rows import Columns, read_by_analysis
from .sample import Sample
from .stacking import Stacking

if TYPE_CHECKING:
    from lightgbm import Booster

# These settings were chosen on the tuning designs of benchmarks/helpers/effect_designs.py.
#: The stack's weights before any evidence: of the term model, the trees and, where it serves, the outcome models.
_PRIOR = np.array([0.8, 0.2])
_PRIOR_WITH_OUTCOMES = np.array([0.2, 0.05, 0.75])
#: Pseudo-outcomes are mostly noise, so the trees are few and strongly penalised.
_TREE_ROUNDS = 40
_TREE_PARAMS = {
    "learning_rate": 0.1,
    "min_data_in_leaf": 20,
    "lambda_l2": 30,
    "feature_fraction": 0.7,
    "max_bin": 32,
    "feature_pre_filter": False,
    "verbose": -1,
}
#: A tree's leaves number the root of the rows over 20, within these limits.
_ROOT_ROWS_PER_LEAF = 20
_LEAF_LIMITS = (4, 64)


def _regression(rows: FittedStudy, weight: FloatArray, correction: FloatArray) -> Study:
    """Return the rows with the predicted effect plus `correction` as their outcome."""
    outcome = rows.mu1 - rows.mu0 + correction
    return Study(X=rows.X, t=rows.t, w=weight, y=outcome, groups=rows.groups, count=rows.count)


def pseudo_outcomes(rows: FittedStudy, estimand: str) -> Study:
    """Return a regression whose `y` has the effect as its mean, and whose `w` gives the estimand's population."""
    control, treated = rows.arm_weights(estimand)
    weight = rows.w * rows.tilt(estimand)
    correction = safe_divide((treated - control) * rows.residuals(), weight)
    return _regression(rows, weight, correction)


def precise_pseudo_outcomes(rows: FittedStudy) -> Study:
    """Return the regression of the R-learner (Nie and Wager, 2021), which weights each row by its precision.

    No score is a divisor of a weighted outcome. But the weights depend on all covariates, so the model must see all.
    """
    treatment_residual = rows.t - rows.p
    weight = rows.w * treatment_residual**2
    if rows.response_weight is not None:
        weight = weight * rows.response_weight
    correction = np.zeros(len(weight))
    np.divide(rows.residuals(), treatment_residual, out=correction, where=weight > 0)
    return _regression(rows, weight, correction)


def _training_rows(target: Study, positions: IntArray) -> Study:
    """Return those rows at `positions` that have a weight. Their weights average 1."""
    chosen = target.take(positions[target.w[positions] > 0])
    if np.ptp(chosen.w) == 0:
        return replace(chosen, w=np.ones(len(chosen.w)))  # Exactly 1, so that a regressor need not take weights.
    return replace(chosen, w=chosen.w / chosen.w.mean())


@dataclass(frozen=True)
class UserModel:
    """A user's fitted regressor. It gets a frame if it picks its own columns, and otherwise one-hot coded numbers."""

    regressor: Regressor
    columns: Columns
    reads_frames: bool

    @classmethod
    def fit(cls, model: Regressor, columns: Columns, rows: Study, seed: int) -> UserModel:
        """Return a seeded copy of `model`, fitted to the pseudo-outcomes in `rows`."""
        first_row = None
        if columns.schema.names:
            first_row = columns.as_frame(rows.X.take(np.arange(1)))
        reads_frames = RowReader.for_model(model, first_row).frame is not None
        fitted = cls(seeded_copy(model, seed), columns, reads_frames)
        weights = None if (rows.w == 1).all() else rows.w
        try:
            fit_nested(fitted.regressor, fitted._read(rows.X), rows.y, weights, rows.groups)
        except ValueError as error:
            if not str(error).startswith("sample_weight was given"):
                raise
            raise ValueError(
                "model must take sample_weight in fit, since the study's weights or its estimand weight the rows; "
                "choose another regressor, or the default"
            ) from None
        return fitted

    def _read(self, data: Covariates) -> TableLike:
        if self.reads_frames:
            return self.columns.as_frame(data)
        return data.expand(indicators=False)

    def predict(self, data: Covariates) -> FloatArray:
        """Return each row's predicted effect."""
        predicted = self.regressor.predict(self._read(data))
        return check_vector(np.ravel(predicted), "the prediction of model")


def _fit_terms(rows: Study) -> TermModel:
    """Return a regression with selected terms."""
    levels = level_counts(rows.X.schema)
    problem = Regression(rows.X.values, levels, rows.y, rows.w, False, rows.groups)
    penalties = Penalties(entry=0, ridge_factor=1)
    return fit_terms(problem, penalties, rows.y.min(), rows.y.max())[0]


def _fit_trees(rows: Study, threads: int, seed: int) -> Booster:
    """Return small boosted trees."""
    import lightgbm

    leaves = np.clip(np.sqrt(len(rows.y)) / _ROOT_ROWS_PER_LEAF, *_LEAF_LIMITS)
    params = LIGHTGBM_BASICS | _TREE_PARAMS
    params |= {"num_leaves": int(leaves), "num_threads": threads, "seed": seed}
    categorical = list(rows.X.schema.categories)
    data = lightgbm.Dataset(rows.X.values, rows.y, weight=rows.w, categorical_feature=categorical)
    return lightgbm.train(params, data, _TREE_ROUNDS)


@dataclass(frozen=True)
class _Regressions:
    """A term model and boosted trees, fitted side by side to pseudo-outcomes less `mean` and over `scale`."""

    terms: TermModel
    trees: Booster
    mean: float
    scale: float
    threads: int

    @classmethod
    def fit(cls, rows: Study, options: Options) -> _Regressions:
        mean = float(np.average(rows.y, weights=rows.w))
        variance = np.average((rows.y - mean) ** 2, weights=rows.w)
        scale = float(np.sqrt(variance))
        standardised = replace(rows, y=(rows.y - mean) / (scale or 1))

        threads = thread_count(options.n_jobs, rows.X.values.size)
        trees = _fit_trees(standardised, threads, options.seed)
        terms = fit_on_sample(Blocks(standardised), rows.X.schema, _fit_terms)
        return cls(terms, trees, mean, scale, threads)

    def predict(self, data: Covariates) -> FloatArray:
        """Return the two predictions, shape (2, n)."""
        by_terms = self.terms.margins(data.values)
        by_trees = self.trees.predict(data.values, num_threads=self.threads)
        return self.mean + self.scale * np.array([by_terms, by_trees])


@dataclass(frozen=True)
class _Difference:
    """The mean difference between the arms by the outcome `models`, which read the study's `schema`."""

    models: Sequence[FoldModel]
    columns: Columns
    schema: Schema
    added_effect: float

    def predict(self, data: Covariates) -> FloatArray:
        wide = self.columns.widen(data, self.schema)
        mu0, mu1 = np.mean([model.predict(wide) for model in self.models], axis=0)
        return mu1 - mu0 + self.added_effect


@dataclass(frozen=True)
class DefaultModel:
    """The stack of the folds' mean predictions: by the two regressions, and by any outcome models' difference."""

    regressions: Sequence[_Regressions]
    difference: _Difference | None
    stacking: Stacking

    @classmethod
    def fit(cls, sample: Sample, target: Study, difference: _Difference | None) -> DefaultModel:
        """Cross-fit the regressions to the pseudo-outcomes in `target`, and stack their held-out predictions."""
        rows = sample.rows
        folds = sample.folds()
        regressions = []
        held_out = np.empty((2, len(rows.t)))
        for fold in range(folds.count):
            training = _training_rows(target, folds.train(fold))
            fitted = _Regressions.fit(training, sample.options)
            test = folds.test(fold)
            held_out[:, test] = fitted.predict(target.X.take(test))
            regressions.append(fitted)

        prior = _PRIOR
        if difference:
            held_out = np.vstack([held_out, rows.mu1 - rows.mu0])
            prior = _PRIOR_WITH_OUTCOMES
        average = aipw_effect(Blocks(rows), sample.options.estimand).value
        stacking = Stacking.fit(held_out, target, folds.held_out_in, prior, average)
        return cls(regressions, difference, stacking)

    def unshrunk(self) -> DefaultModel:
        """Return the model that takes it for granted that the effect varies."""
        return replace(self, stacking=replace(self.stacking, varies=1.0))

    def predict(self, data: Covariates) -> FloatArray:
        """Return each row's predicted effect."""
        candidates = np.mean([fold.predict(data) for fold in self.regressions], axis=0)
        if self.difference:
            candidates = np.vstack([candidates, self.difference.predict(data)])
        return self.stacking.predict(candidates)


EffectModel = UserModel | DefaultModel


@dataclass(frozen=True)
class Learner:
    """Learns effects in a `sample`: from these `columns`, and by this `model`. None stands for the default."""

    sample: Sample
    columns: Columns
    model: Regressor | None

    def fit(self) -> EffectModel:
        """Return the model of all the rows."""
        return self._fit(self.sample)

    def fit_apart(self, training: BoolArray) -> EffectModel:
        """Return a model of the rows in the mask `training`, which no other row's outcome reaches.

        The outcome models behind the pseudo-outcomes are therefore fitted afresh. The model does not shrink to a
        constant: it only proposes an order, which the other rows will judge.
        """
        model = self._fit(self.sample.where(training).refitted())
        return model.unshrunk() if isinstance(model, DefaultModel) else model

    def _fit(self, sample: Sample) -> EffectModel:
        rows = sample.rows
        options = sample.options
        reads_all = self.columns.positions == read_by_analysis(sample.fitter)
        is_r_learner = self.model is None and reads_all
        target = precise_pseudo_outcomes(rows) if is_r_learner else pseudo_outcomes(rows, options.estimand)
        target = replace(target, X=self.columns.narrow(rows.X))
        if self.model is not None:
            training = _training_rows(target, np.arange(len(rows.t)))
            return UserModel.fit(self.model, self.columns, training, options.seed)

        # A user's outcome models are left out of the stack: they may hold rows, as nearest neighbours do.
        difference = None
        if is_r_learner and options.outcome_model is None:
            difference = _Difference(sample.outcome_models, self.columns, rows.X.schema, sample.added_effect)
        return DefaultModel.fit(sample, target, difference)
