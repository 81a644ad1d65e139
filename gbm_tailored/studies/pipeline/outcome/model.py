"""The default outcome model: a term model of both arms, boosted trees on what it leaves, and stacking in each arm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ...._core.inputs.covariates import Covariates, Schema
from ...._core.inputs.encoding import read_new_rows
from ...._core.rows.blocks import Blocks
from ...._core.rows.records import Study
from ...._core.types import Matrix, TableLike
from ....plugin.pilot.terms.fitting import fit_terms
from ....plugin.pilot.terms.model import TermModel
from ....plugin.pilot.terms.problem import Penalties, Regression
from ....plugin.pilot.terms.sampling import fit_on_sample, level_counts
from ....weighting.cross_fitting.backend import FoldModel
from .stacking import mix

#: A predicted risk stays above this share of the overall rate.
_LEAST_RELATIVE_RISK = 0.01
#: The evidence that a term needs is the usual one at 25,000 rows. It moves by 1.4 with each factor of e, within bounds.
_USUAL_ENTRY_ROWS = 25_000
_ENTRY_GROWTH = 1.4
_ENTRY_BOUNDS = (-3, 2)


def _penalties(rows: int) -> Penalties:
    """Return the term model's penalties for a study of this size.

    A small study takes terms on weaker evidence: there, what lies just below the threshold biases the effect.
    An outcome often follows a long-tailed covariate all the way, so a slope reaches far.
    """
    entry = np.clip(_ENTRY_GROWTH * np.log(rows / _USUAL_ENTRY_ROWS), *_ENTRY_BOUNDS)
    return Penalties(entry=float(entry), ridge_factor=0.5, slope_range=30)


def _weight_ratio(study: Blocks[Study], high: float) -> float:
    """Return the mean weight of the rows whose outcome is `high`, over that of the others."""
    totals = study.sum(lambda rows: np.bincount(rows.y == high, rows.w, 2).astype(float))
    sizes = study.sum(lambda rows: np.bincount(rows.y == high, rows.w > 0, 2).astype(float))
    of_low, of_high = totals / sizes
    return float(of_high / of_low)


@dataclass(frozen=True)
class OutcomeUnits:
    """The scale on which the terms and the trees work, learnt once for all folds: logits, or standard deviations."""

    mean: float
    deviation: float
    low: float
    high: float
    binary: bool
    #: The mean weight of the rows with the high outcome over that of the others, as in a case-control sample.
    weight_ratio: float = 1.0

    @classmethod
    def learn(cls, study: Blocks[Study]) -> OutcomeUnits:
        """Return the units of a study's outcome. Only rows of positive weight count."""
        weight = study.sum(lambda rows: rows.w.sum())
        mean = study.sum(lambda rows: rows.w @ rows.y) / weight
        variance = study.sum(lambda rows: rows.w @ (rows.y - mean) ** 2) / weight
        deviation = float(np.sqrt(variance)) or 1.0

        outcomes = study.map(lambda rows: rows.y[rows.w > 0])
        low = min(outcomes.each(lambda y: y.min(initial=np.inf)))
        high = max(outcomes.each(lambda y: y.max(initial=-np.inf)))
        between = outcomes.sum(lambda y: np.count_nonzero((y > low) & (y < high)))
        binary = bool(low < high and not between)
        return cls(mean, deviation, low, high, binary, _weight_ratio(study, high) if binary else 1.0)

    def reweighted(self, rows: Study) -> Study:
        """Give both outcomes the same mean weight. That only shifts the logits, and lets every case count in full."""
        if self.weight_ratio == 1:
            return rows
        rate = self.label(self.mean)
        factor = np.where(rows.y == self.high, 1 / self.weight_ratio, 1)
        mean_factor = 1 - rate + rate / self.weight_ratio
        return replace(rows, w=rows.w * factor / mean_factor)

    def label(self, y: np.ndarray | float) -> Any:
        """Return outcomes as the models learn them: 0 or 1, or standardised."""
        if not self.binary:
            return (y - self.mean) / self.deviation
        share = (y - self.low) / (self.high - self.low)
        return np.clip(share, 0, 1)  # Only a row of weight 0 can lie outside.

    def outcome(self, margin: np.ndarray) -> np.ndarray:
        """Return the expected outcomes that raw margins stand for."""
        if not self.binary:
            return self.mean + self.deviation * margin
        chance = expit(margin + np.log(self.weight_ratio))
        return self.low + (self.high - self.low) * chance

    def margin_range(self) -> tuple[float, float]:
        """Return the margins beyond which the term model may not extrapolate."""
        if not self.binary:
            slack = (self.high - self.low) / 2
            return float(self.label(self.low - slack)), float(self.label(self.high + slack))
        rate = self.label(self.mean)
        lowest = logit(_LEAST_RELATIVE_RISK * rate)
        highest = -logit(_LEAST_RELATIVE_RISK * (1 - rate))
        shift = np.log(self.weight_ratio)
        return float(lowest - shift), float(highest - shift)


def with_treatment(values: Matrix, t: np.ndarray | int) -> Matrix:
    """Return the matrix with the treatment as a last column."""
    column = np.broadcast_to(t, values.shape[:1]).astype(values.dtype)[:, None]
    if sparse.issparse(values):
        return sparse.hstack([values, column], format="csr")
    return np.hstack([values, column])


def predict_outcomes(
    trees: Callable[[Matrix], np.ndarray], scale: OutcomeUnits, values: Matrix, starts: np.ndarray
) -> np.ndarray:
    """Return the predicted outcomes without and with treatment, shape (2, n). `trees` gives raw margins."""
    added = [trees(with_treatment(values, arm)) for arm in (0, 1)]
    return scale.outcome(starts + added)


def _fit_outcome_terms(study: Blocks[Study], schema: Schema, units: OutcomeUnits, by_arm: bool) -> TermModel:
    """Return a term model of the outcome. With `by_arm`, the treatment is its last column."""

    def prepare(rows: Study) -> Study:
        if not by_arm:
            return rows
        return replace(rows, X=Covariates(with_treatment(rows.X.values, rows.t), schema))

    def fit(rows: Study) -> TermModel:
        problem = Regression(
            rows.X.values, level_counts(schema), units.label(rows.y), rows.w, units.binary, rows.groups, by_arm
        )
        return fit_terms(problem, _penalties(len(rows.y)), *units.margin_range())[0]

    return fit_on_sample(study, schema, fit, prepare)


@dataclass(frozen=True)
class ArmTerms:
    """A term model for each arm, which borrows nothing from the other."""

    units: OutcomeUnits
    terms: list[TermModel]

    @classmethod
    def fit(cls, study: Blocks[Study], schema: Schema, units: OutcomeUnits) -> ArmTerms:
        """Fit each arm's model. An arm without rows gets that of all rows."""

        def fit_arm(arm: int) -> TermModel:
            own = study.map(lambda rows: replace(rows, w=rows.w * (rows.t == arm)))
            has_rows = own.sum(Study.arm_totals).any()
            return _fit_outcome_terms(own if has_rows else study, schema, units, by_arm=False)

        return cls(units, [fit_arm(0), fit_arm(1)])

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n)."""
        margins = [terms.margins(data.values) for terms in self.terms]
        return self.units.outcome(np.array(margins))


@dataclass(frozen=True)
class OutcomeStart:
    """The term model of both arms, from which the trees start. Its last column is the treatment."""

    units: OutcomeUnits
    schema: Schema
    terms: TermModel
    #: Only a model pickled by 0f921e3 has any.
    slopes: Any = None

    @classmethod
    def fit(cls, study: Blocks[Study], schema: Schema, units: OutcomeUnits) -> OutcomeStart:
        """Fit the term model to the rows of positive weight."""
        return cls(units, schema, _fit_outcome_terms(study, schema, units, by_arm=True))

    def matrix_margins(self, matrix: Matrix) -> np.ndarray:
        """Return the raw margins of a matrix that ends with the treatment."""
        margins = self.terms.margins(matrix)
        return margins if self.slopes is None else margins + self.slopes.margins(matrix)

    def margins(self, data: Covariates) -> np.ndarray:
        """Return the raw margins without and with treatment, shape (2, n)."""
        return np.array([self.matrix_margins(with_treatment(data.values, arm)) for arm in (0, 1)])

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n)."""
        return self.units.outcome(self.margins(data))


@dataclass(frozen=True)
class OutcomeModel:
    """One fold's default outcome model."""

    start: OutcomeStart
    booster: Any
    #: Gives the booster's raw margins, without the start.
    trees: Callable[[Matrix], np.ndarray]
    #: The trees' total gain in each covariate, and last in the treatment.
    gains: np.ndarray
    rounds: int
    #: The models that it is stacked with.
    others: tuple[FoldModel, ...] = ()
    #: Each arm's weights in the stack: for the terms with their trees, and then for the `others`.
    weights: np.ndarray | None = None

    def _predict_block(self, data: Covariates) -> np.ndarray:
        shared = predict_outcomes(self.trees, self.start.units, data.values, self.start.margins(data))
        if self.weights is None:
            return shared
        others = [model.predict(data) for model in self.others]
        return mix(self.weights, [shared, *others])

    def predict(self, X: TableLike | Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n), for a table of the covariates."""
        blocks = read_new_rows(X, self.start.schema, "the outcome model")
        return np.hstack([self._predict_block(data) for data in blocks])
