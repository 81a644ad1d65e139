"""The default outcome model: a term model of both arms, boosted trees on what it leaves, and stacking in each arm."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ...._core.inputs.covariates import Covariates, Schema
from ...._core.inputs.encoding import read_new_rows
from ...._core.rows.blocks import Blocks
from ...._core.rows.records import Study
from ....plugin.objectives.settings import bin_count
from ....plugin.pilot.terms.fitting import Penalties, Regression, fit_terms
from ....plugin.pilot.terms.model import TermModel
from ....plugin.pilot.terms.sampling import fit_on_sample, level_counts
from .stacking import mix

MAX_ROUNDS = 300
#: The columns share 4,096 bins, so that a narrow table's trees can follow a steep shape.
_ALL_BINS = 4096
#: Boosting stops at twice the first round within 0.5% of the best held-out loss.
_NEAR_BEST = 1.005
#: A predicted risk stays above this share of the overall rate.
_LEAST_RELATIVE_RISK = 0.01


def _penalties(rows: int) -> Penalties:
    """A small study takes terms on weaker evidence: there, what lies just below the threshold biases the effect.

    An outcome often follows a long-tailed covariate all the way, so a slope reaches far.
    """
    return Penalties(entry=float(np.clip(1.4 * np.log(rows / 25_000), -3, 2)), ridge_factor=0.5, slope_range=30)


@dataclass(frozen=True)
class OutcomeUnits:
    """The scale on which both parts work, learnt once for all folds: logits, or standard deviations."""

    mean: float
    deviation: float
    low: float
    high: float
    binary: bool
    #: The mean weight of the rows with the high outcome over that of the others, as in a case-control sample.
    weight_ratio: float = 1.0

    @classmethod
    def learn(cls, study: Blocks[Study]) -> OutcomeUnits:
        weight = study.sum(lambda rows: rows.w.sum())
        mean = study.sum(lambda rows: rows.w @ rows.y) / weight
        variance = study.sum(lambda rows: rows.w @ (rows.y - mean) ** 2) / weight
        low = min(study.each(lambda rows: rows.y[rows.w > 0].min(initial=np.inf)))
        high = max(study.each(lambda rows: rows.y[rows.w > 0].max(initial=-np.inf)))
        between = study.sum(lambda rows: np.count_nonzero((rows.y > low) & (rows.y < high) & (rows.w > 0)))
        units = cls(mean, float(np.sqrt(variance)) or 1.0, low, high, bool(low < high and not between))
        if not units.binary:
            return units
        totals, sizes = study.sum(
            lambda rows: np.array([np.bincount(rows.y == high, w, 2) for w in (rows.w, rows.w > 0)])
        )
        return replace(units, weight_ratio=float(totals[1] / sizes[1] / (totals[0] / sizes[0])))

    def reweighted(self, rows: Study) -> Study:
        """Give both outcomes the same mean weight. That only shifts the logits, and lets every case count in full."""
        if self.weight_ratio == 1:
            return rows
        rate = self.label(self.mean)
        return replace(
            rows,
            w=rows.w * np.where(rows.y == self.high, 1 / self.weight_ratio, 1) / (1 - rate + rate / self.weight_ratio),
        )

    def label(self, y: Any) -> Any:
        if self.binary:
            return np.clip((y - self.low) / (self.high - self.low), 0, 1)  # Only a row of weight 0 can lie outside.
        return (y - self.mean) / self.deviation

    def outcome(self, margin: np.ndarray) -> np.ndarray:
        if self.binary:
            return self.low + (self.high - self.low) * expit(margin + np.log(self.weight_ratio))
        return self.mean + self.deviation * margin

    def margin_range(self) -> tuple[float, float]:
        """Return the margins beyond which the term model may not extrapolate."""
        if self.binary:
            rate, shift = self.label(self.mean), np.log(self.weight_ratio)
            low, high = logit(_LEAST_RELATIVE_RISK * rate), -logit(_LEAST_RELATIVE_RISK * (1 - rate))
            return float(low - shift), float(high - shift)
        slack = (self.high - self.low) / 2
        return float(self.label(self.low - slack)), float(self.label(self.high + slack))


@dataclass(frozen=True)
class TreeSettings:
    """The outcome trees' capacity, which grows with the rows."""

    leaves: int
    bins: int
    most_rounds: int
    #: Whether to keep the rounds past the best. Their noise costs AIPW a little variance, which its interval shows.
    #: What too few rounds miss, if the scores miss it too, is a bias that it does not show.
    overfits: bool
    least_rounds: int
    learning_rate: float = 0.4
    least_leaf_rows: int = 10
    l2: float = 10.0

    @classmethod
    def for_table(cls, rows: int, columns: int, overfits: bool) -> TreeSettings:
        leaves, bins = int(np.clip(np.sqrt(rows) / 5, 4, 255)), max(bin_count(rows), _ALL_BINS // max(columns, 4))
        return cls(leaves, bins, min(max(rows // 100, 20), MAX_ROUNDS), overfits, least_rounds=12 if overfits else 6)

    def rounds_to_keep(self, held_out_losses: Sequence[float]) -> int:
        return len(held_out_losses) if self.overfits else int(np.argmin(held_out_losses)) + 1

    def is_done(self, held_out_losses: Sequence[float]) -> bool:
        first_near_best = np.argmax(np.array(held_out_losses) <= _NEAR_BEST * min(held_out_losses)) + 1
        return len(held_out_losses) >= min(max(2 * int(first_near_best), self.least_rounds), self.most_rounds)


def with_treatment(values: Any, t: Any) -> Any:
    """Append the treatment as the last column."""
    column = np.broadcast_to(t, values.shape[:1]).astype(values.dtype)[:, None]
    return sparse.hstack([values, column], format="csr") if sparse.issparse(values) else np.hstack([values, column])


def predict_outcomes(trees: Callable[[Any], Any], scale: OutcomeUnits, values: Any, starts: np.ndarray) -> np.ndarray:
    """Return the predicted outcomes without and with treatment, shape (2, n). `trees` gives raw margins."""
    return scale.outcome(starts + [trees(with_treatment(values, arm)) for arm in (0, 1)])


@dataclass(frozen=True, eq=False)
class TreeRows:
    """What trees train on: a matrix, the label, weights, and starting margins."""

    values: Any
    label: np.ndarray
    w: np.ndarray
    start: np.ndarray


def _fit_outcome_terms(study: Blocks[Study], schema: Schema, units: OutcomeUnits, by_arm: bool) -> TermModel:
    def add_treatment(rows: Study) -> Study:
        return replace(rows, X=Covariates(with_treatment(rows.X.values, rows.t), schema)) if by_arm else rows

    def fit(rows: Study) -> TermModel:
        problem = Regression(
            rows.X.values, level_counts(schema), units.label(rows.y), rows.w, units.binary, rows.groups, by_arm
        )
        return fit_terms(problem, _penalties(len(rows.y)), *units.margin_range())[0]

    return fit_on_sample(study, schema, fit, add_treatment)


@dataclass(frozen=True)
class ArmTerms:
    """A term model for each arm, which borrows nothing from the other."""

    units: OutcomeUnits
    terms: list[TermModel]

    @classmethod
    def fit(cls, study: Blocks[Study], schema: Schema, units: OutcomeUnits) -> ArmTerms:
        def of_arm(arm: int) -> Blocks[Study]:
            rows = study.map(lambda rows: replace(rows, w=rows.w * (rows.t == arm)))
            return rows if rows.sum(Study.arm_totals).any() else study

        return cls(units, [_fit_outcome_terms(of_arm(arm), schema, units, by_arm=False) for arm in (0, 1)])

    def predict(self, data: Covariates) -> np.ndarray:
        return self.units.outcome(np.array([terms.margins(data.values) for terms in self.terms]))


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
        return cls(units, schema, _fit_outcome_terms(study, schema, units, by_arm=True))

    def matrix_margins(self, matrix: Any) -> np.ndarray:
        """`matrix` ends with the treatment."""
        return self.terms.margins(matrix) + (0 if self.slopes is None else self.slopes.margins(matrix))

    def tree_rows(self, rows: Study) -> TreeRows:
        matrix = with_treatment(rows.X.values, rows.t)
        return TreeRows(matrix, self.units.label(rows.y), rows.w, self.matrix_margins(matrix))

    def margins(self, data: Covariates) -> np.ndarray:
        return np.array([self.matrix_margins(with_treatment(data.values, arm)) for arm in (0, 1)])

    def predict(self, data: Covariates) -> np.ndarray:
        return self.units.outcome(self.margins(data))


@dataclass(frozen=True)
class OutcomeModel:
    """One fold's default outcome model. `trees` gives the booster's raw margins, without the start."""

    start: OutcomeStart
    booster: Any
    trees: Callable[[Any], np.ndarray]
    #: The trees' total gain in each covariate, and last in the treatment.
    gains: np.ndarray
    rounds: int
    #: The models that it is stacked with, and each arm's `weights`: for the terms and trees, and then for those.
    others: tuple[Any, ...] = ()
    weights: np.ndarray | None = None

    def _predict_block(self, data: Covariates) -> np.ndarray:
        shared = predict_outcomes(self.trees, self.start.units, data.values, self.start.margins(data))
        if self.weights is None:
            return shared
        return mix(self.weights, [shared, *(model.predict(data) for model in self.others)])

    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n), for a table of the covariates."""
        return np.hstack(
            [self._predict_block(data) for data in read_new_rows(X, self.start.schema, "the outcome model")]
        )
