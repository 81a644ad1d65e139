"""Tilt scores until their weights balance every covariate, or as far as the data allow.

The loss is that of `tilt`. A ridge penalty is lowered step by step, and the step is kept at which a further gain in
balance would no longer be worth the change in the scores.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import logit

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.rows.records import Design, Scored, ScoredDesign
from ..._core.rows.sums import Sums
from ..._core.types import Matrix
from ...plugin.rules.base import BELOW_ONE
from .bounds import Limits
from .tilt import UNLIMITED, BalancingProblem, RowLosses, row_losses, scores_of

#: Gives further columns to balance, shape (rows, terms), for a matrix of covariates.
Terms: TypeAlias = Callable[[Matrix], np.ndarray]

# These constants were set by judgement. benchmarks/scores measures the scores that result.
#: A feature is held within this many standard deviations, measured without its most extreme values.
_REACH = 8.0
#: One value in this many, at either end of a column, counts as extreme.
_EXTREME_ONE_IN = 200
#: The first penalty, for each unit of the target's weight, is so strong that hardly any score moves.
_STRONGEST_PENALTY = 30.0
_WEAKEST_PENALTY = 1e-4
#: Each penalty is this many times weaker than the last.
_PENALTY_STEP = 3.0
#: Standardised differences this small are not worth any change.
_BALANCED = 0.005
#: A change of one logit in every score must remove this share of the first imbalance.
_PRICE_OF_A_LOGIT = 0.1
#: No row's logit ends up further than this beyond the range of the logits given.
_LARGEST_EXTENSION = 5.0


def _medians(values: np.ndarray) -> np.ndarray:
    """Return each column's median, or 0 if it has no value."""
    medians = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        present = column[~np.isnan(column)]
        if present.size:
            medians[j] = np.median(present)
    return medians


def _outlier_bounds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds that hold each column's outliers near the rest."""
    bulk = np.sort(values, axis=0)
    if len(values) > 2:
        extreme = max(1, len(values) // _EXTREME_ONE_IN)
        bulk = bulk.clip(bulk[extreme], bulk[-1 - extreme])
    varies = bulk[-1] > bulk[0]
    reach = np.where(varies, _REACH * bulk.std(axis=0), np.inf)
    centre = bulk.mean(axis=0)
    return centre - reach, centre + reach


def _columns(data: Covariates, terms: Terms | None) -> tuple[np.ndarray, Matrix]:
    """Return the dense columns to balance, and the sparse ones."""
    found = np.empty((data.shape[0], 0)) if terms is None else terms(data.values)
    if data.schema.sparse:
        return found, data.expand()
    return np.column_stack([found, data.numeric()]), data.indicators()


@dataclass(frozen=True, eq=False)
class Features:
    """What is to be balanced: the constant 1, any `terms`, and the covariates, all on one scale and bounded."""

    terms: Terms | None
    #: These four are of the dense columns.
    medians: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    mean: np.ndarray
    scale: np.ndarray
    #: The sparse columns are not centred, so that they stay sparse. Their means only fill gaps.
    sparse_mean: np.ndarray
    sparse_scale: np.ndarray

    @classmethod
    def learn(cls, rows: Design, terms: Terms | None) -> Features:
        """Learn the columns' scales from these rows, which may be a sample."""
        dense, sparse_columns = _columns(rows.X, terms)
        medians = _medians(dense)
        dense = impute(dense, medians)
        bounds = _outlier_bounds(dense)
        mean, scale = mean_and_scale(dense.clip(*bounds), rows.w)
        return cls(terms, medians, bounds, mean, scale, *mean_and_scale(sparse_columns, rows.w))

    def __len__(self) -> int:
        return 1 + len(self.scale) + len(self.sparse_scale)

    def of(self, data: Covariates) -> Matrix:
        """Return a block's features, shape (features, rows)."""
        if not data.shape[0]:
            return np.empty((len(self), 0))
        dense, sparse_columns = _columns(data, self.terms)
        dense = impute(dense, self.medians).clip(*self.bounds)
        standardised = np.clip((dense - self.mean) / self.scale, -_REACH, _REACH)
        features = np.column_stack([np.ones(len(dense)), standardised])
        if not sparse_columns.shape[1]:
            return features.T
        scaled = impute(sparse_columns, self.sparse_mean) @ sparse.diags(1 / self.sparse_scale)
        scaled.data = scaled.data.clip(-_REACH, _REACH)
        return sparse.hstack([features, scaled], format="csr").T


def _solve(problem: Blocks[BalancingProblem], estimand: str, penalty: float, start: np.ndarray) -> np.ndarray:
    """Return the tilt's coefficients, under a ridge `penalty` on all but the constant.

    Newton's method by conjugate gradients takes a time that grows with the cells, and not with the columns' square.
    """
    ridge = np.r_[0, np.full(len(start) - 1, penalty)]

    @lru_cache(maxsize=2)  # The point reached, and the one on trial.
    def with_losses(point: bytes) -> Blocks[tuple[Matrix, RowLosses]]:
        losses = problem.store(lambda block, at: row_losses(block, at, estimand), np.frombuffer(point))
        return problem.combine(losses, lambda block, rows: (block.features, rows))

    def loss_and_gradient(block: tuple[Matrix, RowLosses]) -> np.ndarray:
        features, losses = block
        return np.r_[losses.value.sum(), features @ losses.slope]

    def value_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        total = with_losses(coefficients.tobytes()).sum(loss_and_gradient)
        return total[0] + ridge @ coefficients**2 / 2, total[1:] + ridge * coefficients

    def hessian_times(coefficients: np.ndarray, direction: np.ndarray) -> np.ndarray:
        def product(block: tuple[Matrix, RowLosses]) -> np.ndarray:
            features, losses = block
            return features @ (losses.curvature * (direction @ features))

        return with_losses(coefficients.tobytes()).sum(product) + ridge * direction

    options = {"gtol": 1e-6, "maxiter": 50}
    return minimize(value_and_gradient, start, jac=True, hessp=hessian_times, method="trust-ncg", options=options).x


@dataclass(frozen=True)
class _Tilted(Sums):
    """What a tilt does: to each arm's weighted sums of the features, and to the target's logits."""

    control: np.ndarray
    treated: np.ndarray
    #: The target's sums of 1, of the change in the logit, and of its square.
    change: np.ndarray

    @property
    def imbalance(self) -> np.ndarray:
        """The differences between the arms' means. The first feature is the constant."""
        return self.treated / self.treated[0] - self.control / self.control[0]

    @property
    def size(self) -> float:
        """The standard deviation of the change in the logits."""
        _, mean, mean_square = self.change / self.change[0]
        return float(np.sqrt(max(mean_square - mean**2, 0)))


def _logits(p: np.ndarray) -> np.ndarray:
    """Return finite logits: a score that is still to be clipped may be 0 or 1."""
    return logit(p.clip(1 - BELOW_ONE, BELOW_ONE))


def balance_covariates(
    study: Blocks[ScoredDesign], features: Features, estimand: str, limits: Limits = UNLIMITED
) -> Blocks[np.ndarray]:
    """Return the scores tilted so that, held within the `limits`, their weights balance the `features`.

    The logit itself is no feature: balancing an out-of-fold logit shrinks it, and its signal with its noise.
    """
    logits = study.map(lambda rows: _logits(rows.p))
    lowest = min(logits.each(lambda values: values.min(initial=np.inf))) - _LARGEST_EXTENSION
    highest = max(logits.each(lambda values: values.max(initial=-np.inf))) + _LARGEST_EXTENSION
    target_weight = study.sum(lambda rows: rows.target(estimand).sum())
    target_rows = study.sum(lambda rows: np.count_nonzero(rows.target(estimand)))

    def problem_of(rows: ScoredDesign, features: Features) -> BalancingProblem:
        w = rows.w if rows.response_weight is None else rows.w * rows.response_weight
        return BalancingProblem(rows.t, w / target_weight, _logits(rows.p), features.of(rows.X), limits)

    def tilted(block: BalancingProblem, coefficients: np.ndarray) -> np.ndarray:
        return scores_of(np.clip(block.logits + coefficients @ block.features, lowest, highest))

    def summarise(block: BalancingProblem, coefficients: np.ndarray) -> _Tilted:
        before = Scored(t=block.t, w=block.w, p=scores_of(block.logits))
        after = replace(before, p=limits.clip(tilted(block, coefficients)))
        control, treated = after.arm_weights(estimand)
        powers = (coefficients @ block.features) ** np.arange(3)[:, None]
        return _Tilted(block.features @ control, block.features @ treated, powers @ before.target(estimand))

    problem = study.store(problem_of, features)
    coefficients = np.zeros(len(features))
    untilted = problem.sum(partial(summarise, coefficients=coefficients))
    first_imbalance = max(float(np.linalg.norm(untilted.imbalance)), _BALANCED)
    penalty = _STRONGEST_PENALTY * max(1.0, len(features) / target_rows)
    best = coefficients
    best_cost = np.inf
    while penalty > _WEAKEST_PENALTY:
        coefficients = _solve(problem, estimand, penalty, coefficients)
        tilt = problem.sum(partial(summarise, coefficients=coefficients))
        cost = np.linalg.norm(tilt.imbalance) / first_imbalance + _PRICE_OF_A_LOGIT * tilt.size
        if cost < best_cost:
            best = coefficients
            best_cost = cost
        if cost > best_cost + _PRICE_OF_A_LOGIT or np.abs(tilt.imbalance).max() < _BALANCED:
            break
        penalty /= _PENALTY_STEP
    return problem.store(tilted, best)
