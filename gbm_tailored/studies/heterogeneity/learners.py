"""Regress doubly robust pseudo-outcomes on covariates, by a user's regressor or by the default stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.validation import check_vector
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy, Study
from ...plugin.pilot.terms.fitting import Penalties, Regression, fit_terms
from ...plugin.pilot.terms.model import TermModel
from ...plugin.pilot.terms.sampling import fit_on_sample, level_counts
from ...weighting.classifiers.boosted import thread_count
from ...weighting.classifiers.lgbm import LIGHTGBM_BASICS
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.other_models import RowReader, seeded_copy
from ...weighting.cross_fitting.routing import fit_nested
from ...weighting.estimators.formulas import aipw_effect
from ..pipeline.options import Options
from .new_rows import Columns, read_by_analysis
from .sample import Sample
from .stacking import Stacking

#: The stack's weights before any evidence: of the term model, the trees and, where it serves, the outcome models.
_PRIOR, _PRIOR_WITH_OUTCOMES = np.array([0.8, 0.2]), np.array([0.2, 0.05, 0.75])
#: Pseudo-outcomes are mostly noise, so the trees are few and strongly penalised. Their leaves grow with the rows.
_TREE_ROUNDS = 40
_TREES = {"learning_rate": 0.1, "min_data_in_leaf": 20, "lambda_l2": 30, "feature_fraction": 0.7, "max_bin": 32}


def pseudo_outcomes(rows: FittedStudy, estimand: str) -> Study:
    """Return a regression whose `y` has the effect as its mean, and whose `w` gives the estimand's population."""
    control, treated = rows.arm_weights(estimand)
    w = rows.w * rows.tilt(estimand)
    correction = np.divide((treated - control) * rows.residuals(), w, out=np.zeros(len(w)), where=w > 0)
    return Study(X=rows.X, t=rows.t, w=w, y=rows.mu1 - rows.mu0 + correction, groups=rows.groups, count=rows.count)


def precise_pseudo_outcomes(rows: FittedStudy) -> Study:
    """Return the regression of the R-learner (Nie and Wager, 2021), which weights each row by its precision.

    No score is a divisor of a weighted outcome. But the weights depend on all covariates, so the model must see all.
    """
    surprise = rows.t - rows.p
    w = rows.w * surprise**2 * (1 if rows.response_weight is None else rows.response_weight)
    correction = np.divide(rows.residuals(), surprise, out=np.zeros(len(w)), where=w > 0)
    return Study(X=rows.X, t=rows.t, w=w, y=rows.mu1 - rows.mu0 + correction, groups=rows.groups, count=rows.count)


def _training(target: Study, rows: np.ndarray) -> Study:
    """Return those of the `rows` that have a weight. Their weights average 1."""
    chosen = target.take(rows[target.w[rows] > 0])
    return replace(chosen, w=np.ones(len(chosen.w)) if np.ptp(chosen.w) == 0 else chosen.w / chosen.w.mean())


@dataclass(frozen=True)
class UserModel:
    """A user's fitted regressor. It gets a frame if it picks its own columns, and otherwise one-hot coded numbers."""

    regressor: Any
    columns: Columns
    reads_frames: bool

    @classmethod
    def fit(cls, model: Any, columns: Columns, rows: Study, seed: int) -> UserModel:
        first_row = columns.as_frame(rows.X.take(np.arange(1))) if columns.schema.names else None
        found = cls(seeded_copy(model, seed), columns, RowReader.for_model(model, first_row).frame is not None)
        weights = None if (rows.w == 1).all() else rows.w
        try:
            fit_nested(found.regressor, found._read(rows.X), rows.y, weights, rows.groups)
        except ValueError as error:
            if not str(error).startswith("sample_weight was given"):
                raise
            raise ValueError(
                "model must take sample_weight in fit, since the study's weights or its estimand weight the rows; "
                "choose another regressor, or the default"
            ) from None
        return found

    def _read(self, data: Covariates) -> Any:
        return self.columns.as_frame(data) if self.reads_frames else data.expand(indicators=False)

    def predict(self, data: Covariates) -> np.ndarray:
        return check_vector(np.ravel(self.regressor.predict(self._read(data))), "the prediction of model")


@dataclass(frozen=True)
class _Regressions:
    """A term model and boosted trees, fitted side by side to pseudo-outcomes less `mean` and over `scale`."""

    terms: TermModel
    trees: Any
    mean: float
    scale: float
    threads: int

    @classmethod
    def fit(cls, rows: Study, options: Options) -> _Regressions:
        import lightgbm

        schema, mean = rows.X.schema, float(np.average(rows.y, weights=rows.w))
        scale = float(np.sqrt(np.average((rows.y - mean) ** 2, weights=rows.w)))
        rows = replace(rows, y=(rows.y - mean) / (scale or 1))

        def terms(part: Study) -> TermModel:
            problem = Regression(part.X.values, level_counts(schema), part.y, part.w, False, part.groups)
            return fit_terms(problem, Penalties(entry=0, ridge_factor=1), part.y.min(), part.y.max())[0]

        threads = thread_count(options.n_jobs, rows.X.values.size)
        params = LIGHTGBM_BASICS | _TREES | {"num_threads": threads, "seed": options.seed, "verbose": -1}
        params["num_leaves"] = int(np.clip(np.sqrt(len(rows.y)) / 20, 4, 64))
        params["feature_pre_filter"] = False
        data = lightgbm.Dataset(rows.X.values, rows.y, weight=rows.w, categorical_feature=list(schema.categories))
        trees = lightgbm.train(params, data, _TREE_ROUNDS)
        return cls(fit_on_sample(Blocks(rows), schema, terms), trees, mean, scale, threads)

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the two predictions, shape (2, n)."""
        by_trees = self.trees.predict(data.values, num_threads=self.threads)
        return self.mean + self.scale * np.array([self.terms.margins(data.values), by_trees])


@dataclass(frozen=True)
class _Difference:
    """The mean difference between the arms by the outcome `models`, which read the study's `schema`."""

    models: Sequence[FoldModel]
    columns: Columns
    schema: Schema
    added_effect: float

    def predict(self, data: Covariates) -> np.ndarray:
        data = self.columns.widen(data, self.schema)
        mu0, mu1 = np.mean([model.predict(data) for model in self.models], axis=0)
        return mu1 - mu0 + self.added_effect


@dataclass(frozen=True)
class DefaultModel:
    """The stack of the folds' mean predictions: by the two regressions, and by any outcome models' difference."""

    regressions: Sequence[_Regressions]
    difference: _Difference | None
    stacking: Stacking

    @classmethod
    def fit(cls, sample: Sample, target: Study, difference: _Difference | None) -> DefaultModel:
        folds, rows = sample.folds(), sample.rows
        regressions = [_Regressions.fit(_training(target, folds.train(k)), sample.options) for k in range(folds.count)]
        held_out = np.empty((2, len(rows.t)))
        for k, fitted in enumerate(regressions):
            held_out[:, folds.test(k)] = fitted.predict(target.X.take(folds.test(k)))
        if difference:
            held_out = np.vstack([held_out, rows.mu1 - rows.mu0])
        average = aipw_effect(Blocks(rows), sample.options.estimand).value
        prior = _PRIOR_WITH_OUTCOMES if difference else _PRIOR
        stacking = Stacking.fit(held_out, target, folds.held_out_in, prior, average)
        return cls(regressions, difference, stacking)

    def predict(self, data: Covariates) -> np.ndarray:
        candidates = np.mean([fold.predict(data) for fold in self.regressions], axis=0)
        if self.difference:
            candidates = np.vstack([candidates, self.difference.predict(data)])
        return self.stacking.predict(candidates)


@dataclass(frozen=True)
class Learner:
    """Learns effects in a `sample`: from these `columns`, and by this `model`. None stands for the default."""

    sample: Sample
    columns: Columns
    model: Any
    _by_quarters: dict[int, UserModel | DefaultModel] = field(default_factory=dict)

    def fit(self) -> UserModel | DefaultModel:
        """Return the model of all the rows."""
        return self._fit(self.sample)

    def fit_first(self, quarters: int) -> UserModel | DefaultModel:
        """Return a model of the first `quarters`. No other outcome reaches it, even through the pseudo-outcomes.

        It does not shrink to a constant. These rows only propose an order or a rule, and the others will judge it.
        """
        if quarters not in self._by_quarters:
            model = self._fit(self.sample.where(self.sample.quarter < quarters).refitted())
            if isinstance(model, DefaultModel):
                model = replace(model, stacking=replace(model.stacking, varies=1.0))
            self._by_quarters[quarters] = model
        return self._by_quarters[quarters]

    def _fit(self, sample: Sample) -> UserModel | DefaultModel:
        rows, options = sample.rows, sample.options
        is_precise = self.model is None and self.columns.positions == read_by_analysis(sample.fitter)
        target = precise_pseudo_outcomes(rows) if is_precise else pseudo_outcomes(rows, options.estimand)
        target = replace(target, X=self.columns.narrow(rows.X))
        if self.model is not None:
            return UserModel.fit(self.model, self.columns, _training(target, np.arange(len(rows.t))), options.seed)
        # A user's outcome models are left out of the stack: they may hold rows, as nearest neighbours do.
        difference = _Difference(sample.outcome_models, self.columns, rows.X.schema, sample.added_effect)
        return DefaultModel.fit(sample, target, difference if is_precise and options.outcome_model is None else None)
