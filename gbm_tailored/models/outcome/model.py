"""The default outcome model: a term model, then boosted trees on what it leaves.

Both parts see both arms, so a small arm borrows from the large one. Both fit a little too closely, on purpose: noise in
the predictions costs AIPW a little variance, but what they miss, if the scores miss it too, is bias.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ...inputs.covariates import Covariates, Schema, encode
from ...objectives.settings import bin_count
from ...study.blocks import Blocks
from ...study.records import Study
from ..terms.fitting import Penalties, Regression, fit_terms
from ..terms.model import TermModel
from ..terms.sampling import fit_on_sample, level_counts
from .local_slopes import LocalSlopes, fit_local_slopes

MAX_ROUNDS = 300
#: Boosting goes on to so many times the round of the best held-out loss, unless that loss rises by this factor.
_OVERRUN, LOSS_TOLERANCE = 3, 1.06
#: A predicted risk stays above this share of the overall rate.
_LEAST_RELATIVE_RISK = 0.01
#: Local slopes are fitted to so many columns, those in which the trees found most.
_SLOPE_COLUMNS = 8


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

    @classmethod
    def learn(cls, study: Blocks[Study]) -> OutcomeUnits:
        weight = study.sum(lambda rows: rows.w.sum())
        mean = study.sum(lambda rows: rows.w @ rows.y) / weight
        variance = study.sum(lambda rows: rows.w @ (rows.y - mean) ** 2) / weight
        low = min(study.each(lambda rows: rows.y[rows.w > 0].min(initial=np.inf)))
        high = max(study.each(lambda rows: rows.y[rows.w > 0].max(initial=-np.inf)))
        between = study.sum(lambda rows: np.count_nonzero((rows.y > low) & (rows.y < high) & (rows.w > 0)))
        return cls(mean, float(np.sqrt(variance)) or 1.0, low, high, bool(low < high and not between))

    def label(self, y: Any) -> Any:
        if self.binary:
            return np.clip((y - self.low) / (self.high - self.low), 0, 1)  # Only a row of weight 0 can lie outside.
        return (y - self.mean) / self.deviation

    def outcome(self, margin: np.ndarray) -> np.ndarray:
        if self.binary:
            return self.low + (self.high - self.low) * expit(margin)
        return self.mean + self.deviation * margin

    def margin_range(self) -> tuple[float, float]:
        """Return the margins beyond which the term model may not extrapolate."""
        if self.binary:
            rate = self.label(self.mean)
            return float(logit(_LEAST_RELATIVE_RISK * rate)), float(-logit(_LEAST_RELATIVE_RISK * (1 - rate)))
        slack = (self.high - self.low) / 2
        return float(self.label(self.low - slack)), float(self.label(self.high + slack))


@dataclass(frozen=True)
class TreeSettings:
    """The outcome trees' capacity, which grows with the rows."""

    leaves: int
    bins: int
    least_rounds: int
    #: False where the scores are known: no error of this model is then a bias, and its best round is kept.
    overruns: bool
    learning_rate: float = 0.4
    least_leaf_rows: int = 10
    l2: float = 10.0

    @classmethod
    def for_rows(cls, rows: int, overruns: bool) -> TreeSettings:
        """In a small study, held-out loss cannot see what still biases the effect, so it gets rounds regardless."""
        return cls(int(np.clip(np.sqrt(rows) / 5, 4, 255)), bin_count(rows), int(np.clip(2e5 / rows, 8, 50)), overruns)

    def rounds_to_keep(self, held_out_losses: Sequence[float]) -> int:
        return len(held_out_losses) if self.overruns else int(np.argmin(held_out_losses)) + 1

    def is_done(self, held_out_losses: Sequence[float]) -> bool:
        best = int(np.argmin(held_out_losses))
        too_noisy = held_out_losses[-1] > LOSS_TOLERANCE * held_out_losses[best]
        return too_noisy or len(held_out_losses) >= np.clip(_OVERRUN * (best + 1), self.least_rounds, MAX_ROUNDS)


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


@dataclass(frozen=True)
class OutcomeStart:
    """What the trees start from: the term model, and any local slopes. Their last column is the treatment."""

    units: OutcomeUnits
    schema: Schema
    terms: TermModel
    slopes: LocalSlopes | None = None

    @classmethod
    def fit(cls, study: Blocks[Study], schema: Schema, units: OutcomeUnits) -> OutcomeStart:
        def fit(rows: Study) -> TermModel:
            matrix, label = with_treatment(rows.X.values, rows.t), units.label(rows.y)
            problem = Regression(matrix, level_counts(schema), label, rows.w, units.binary, rows.groups, by_arm=True)
            return fit_terms(problem, _penalties(len(label)), *units.margin_range())[0]

        return cls(units, schema, fit_on_sample(study, schema, fit))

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

    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n), for a table of the covariates."""
        start, blocks = self.start, encode(X, self.start.schema, "the outcome model")
        return np.hstack(
            [predict_outcomes(self.trees, start.units, data.values, start.margins(data)) for data in blocks]
        )

    def start_with_slopes(self, study: Blocks[Study], settings: TreeSettings) -> OutcomeStart:
        """Return the start with local slopes, in the columns and for the rounds that these trees found of use."""
        start, rounds = self.start, max(self.rounds // _OVERRUN, 1)
        ranked = [j for j in np.argsort(-self.gains, kind="stable").tolist() if j not in start.schema.categories]
        columns = sorted(ranked[:_SLOPE_COLUMNS])

        def fit(sample: Study) -> LocalSlopes | None:
            rows = start.tree_rows(sample)
            return fit_local_slopes(rows.values, columns, rows.label - rows.start, rows.w, settings.leaves, rounds)

        return replace(start, slopes=fit_on_sample(study, start.schema, fit))
