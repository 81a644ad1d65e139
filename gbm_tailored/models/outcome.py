"""The default outcome model: a ridge regression, then boosted trees on what it leaves.

Both parts see both arms, so a small arm borrows from the large one. The ridge part is computed from sums,
and serves the Dask path too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from .._covariates import Covariates, dense, row_blocks
from .._moments import column_sums, ratio
from .._recipe import MAX_BINS
from .._sample import Rows, Sample
from .boosted import thread_count
from .lgbm import LIGHTGBM_BASICS, lightgbm_subset

#: With more columns than this, after one-hot coding, the ridge part is just each arm's mean.
MAX_LINEAR_COLUMNS = 2000
MAX_ROUNDS, PATIENCE = 300, 15
#: From this many rows, every other tree cuts at random thresholds. Greedy cuts alone fit smooth interactions
#: slowly, and leave a bias that a large sample's narrow interval would not cover.
RANDOM_CUTS_FROM = 20_000
TREE_PARAMS = LIGHTGBM_BASICS | {
    "max_depth": 4,
    "num_leaves": 16,
    "min_child_samples": 10,
    "reg_lambda": 10.0,
    "max_bin": MAX_BINS,
    "feature_pre_filter": False,
    "verbose": -1,
}


def learning_rate(rows: float) -> float:
    """Large samples bear longer steps, and so need fewer rounds."""
    return 0.15 * float(np.clip((rows / 10_000) ** 0.3, 1, 2))


def _ridge(moments: np.ndarray, rows: float) -> np.ndarray:
    """Return coefficients from centred moments of (x, y), with the penalty of lowest generalised CV error."""
    values, vectors = np.linalg.eigh(moments[:-1, :-1])
    values, projected = np.maximum(values, 0), vectors.T @ moments[:-1, -1]
    penalties = np.r_[np.logspace(-7, 3, 31) * rows, np.inf][:, None]
    inverse = 1 / (values + penalties)
    error = np.maximum(moments[-1, -1] - (projected**2 * inverse * (2 - values * inverse)).sum(axis=1), 0)
    # Counting each degree of freedom 1.4 times guards against GCV's habit of too little smoothing.
    spare = rows - 1.4 * (values * inverse).sum(axis=1) - 1
    best = ratio(error, np.maximum(spare, 0) ** 2, np.inf)[::-1].argmin()
    return vectors @ (projected * inverse[::-1][best])


@dataclass(frozen=True)
class OutcomeScale:
    """The centres and units in which both parts work, learnt once for all folds."""

    centre: np.ndarray
    y_mean: float
    y_scale: float
    low: float
    high: float
    binary: bool

    @classmethod
    def learn(cls, sample: Sample) -> OutcomeScale:
        def first_pass(rows: Rows) -> tuple[Any, ...]:
            y, wide = rows.y, len(rows.X.schema.expanded_labels()) > MAX_LINEAR_COLUMNS
            sums = np.zeros((3, 0)) if wide else column_sums(rows.X.expand(), rows.w[None])[:, 0]
            return sums, rows.w.sum(), rows.w @ y, y.min(initial=np.inf), y.max(initial=-np.inf)

        sums, weight, total, lows, highs = map(np.array, zip(*sample.each(first_pass), strict=True))
        low, high, mean = lows.min(), highs.max(), total.sum() / weight.sum()
        spread, between = sample.sum(
            lambda rows: (rows.w @ (rows.y - mean) ** 2, np.count_nonzero((rows.y > low) & (rows.y < high)))
        )
        count, first, _ = sums.sum(axis=0)
        scale = float(np.sqrt(spread / weight.sum())) or 1.0
        return cls(ratio(first, count), mean, scale, low, high, low < high and not between)

    @property
    def objective(self) -> str:
        return "binary" if self.binary else "regression"

    def design(self, expanded: Any) -> np.ndarray:
        """Return a block of the ridge part's columns: centred, with a missing value at its column's mean."""
        values = dense(expanded[:, : len(self.centre)]) - self.centre
        values[np.isnan(values)] = 0
        return values

    def label(self, y: np.ndarray) -> np.ndarray:
        return (y - self.low) / (self.high - self.low) if self.binary else (y - self.y_mean) / self.y_scale

    def margin(self, y: np.ndarray) -> np.ndarray:
        """Carry a linear prediction to the trees' scale, reining in far extrapolation."""
        if self.binary:
            rate = np.clip(self.label(np.array(self.y_mean)), 1e-9, 1 - 1e-9)
            return logit(np.clip(self.label(y), rate / 5, 1 - (1 - rate) / 5))
        span = self.high - self.low
        return self.label(np.clip(y, self.low - span / 2, self.high + span / 2))

    def outcome(self, margin: np.ndarray) -> np.ndarray:
        if self.binary:
            return self.low + (self.high - self.low) * expit(margin)
        return self.y_mean + self.y_scale * margin


@dataclass(frozen=True)
class LinearPart:
    """Slopes shared by the arms, plus each arm's own ridge correction."""

    scale: OutcomeScale
    intercepts: np.ndarray
    slopes: np.ndarray

    @classmethod
    def fit(cls, sample: Sample, scale: OutcomeScale) -> LinearPart:
        """Fit to the rows of positive weight. The weights should average about 1."""

        def products(rows: Rows) -> np.ndarray:
            expanded, width = rows.X.expand(), len(scale.centre) + 2
            sums = np.zeros((2, width, width))
            for block in row_blocks(len(rows.t), width):
                y, t, w = rows.y[block] - scale.y_mean, rows.t[block], rows.w[block]
                columns = np.column_stack([np.ones(len(y)), scale.design(expanded[block]), y])
                for arm in (0, 1):
                    keep = (t == arm) & (w > 0)
                    weighted = columns[keep] * np.sqrt(w[keep])[:, None]
                    sums[arm] += weighted.T @ weighted
            return sums

        sums = sample.sum(products)
        counts = sums[:, 0, 0]
        means = sums[:, 0, 1:] / counts[:, None]
        moments = sums[:, 1:, 1:] - counts[:, None, None] * means[:, :, None] * means[:, None, :]
        spread, size = moments.sum(axis=0).diagonal()[:-1], sums.sum(axis=0).diagonal()[1:-1]
        units = np.r_[np.sqrt(ratio(np.full(len(spread), counts.sum()), spread * (spread > 1e-10 * size))), 1]
        moments *= np.outer(units, units)
        shared = _ridge(moments.sum(axis=0), counts.sum())
        to_residual = np.eye(len(units))
        to_residual[-1, :-1] = -shared
        own = [_ridge(to_residual @ moments[arm] @ to_residual.T, counts[arm]) for arm in (0, 1)]
        slopes = (shared + np.array(own)) * units[:-1]
        return cls(scale, scale.y_mean + means[:, -1] - (slopes * means[:, :-1]).sum(axis=1), slopes)

    def margins(self, data: Covariates) -> np.ndarray:
        """Return the trees' starting margins without and with treatment, shape (2, n)."""
        expanded, predictions = data.expand(), np.empty((2, data.shape[0]))
        for block in row_blocks(data.shape[0], len(self.scale.centre)):
            predictions[:, block] = self.slopes @ self.scale.design(expanded[block]).T
        return self.scale.margin(predictions + self.intercepts[:, None])


def with_treatment(values: Any, t: Any) -> Any:
    """Append the treatment as the last column."""
    column = np.broadcast_to(t, values.shape[:1]).astype(values.dtype)[:, None]
    return sparse.hstack([values, column], format="csr") if sparse.issparse(values) else np.hstack([values, column])


def predict_outcomes(trees: Callable[[Any], Any], scale: OutcomeScale, values: Any, starts: np.ndarray) -> np.ndarray:
    """Return the predicted outcomes without and with treatment, shape (2, n). `trees` gives raw margins."""
    return scale.outcome(starts + [trees(with_treatment(values, arm)) for arm in (0, 1)])


def cross_fit_default_outcomes(
    rows: Rows, folds: Sequence[tuple[np.ndarray, np.ndarray]], n_jobs: int | None, tick: Callable[[], Any]
) -> np.ndarray:
    """Return out-of-fold outcomes, shape (2, n). The folds grow in step, and stop at the best held-out loss."""
    import lightgbm

    data, t, w = rows.X, rows.t, rows.w
    scale, threads = OutcomeScale.learn(Sample(rows)), thread_count(n_jobs, data.values.size)
    params = TREE_PARAMS | {
        "objective": scale.objective,
        "learning_rate": learning_rate(len(t)),
        "num_threads": threads,
    }
    label, categorical = scale.label(rows.y), list(data.schema.categories)
    binned = lightgbm.Dataset(with_treatment(data.values, t), label, categorical_feature=categorical, params=params)
    binned.construct()

    boosters, held_out_starts = [], []
    for train, test in folds:
        in_train = np.bincount(train, minlength=len(t))
        starts = LinearPart.fit(Sample(replace(rows, w=w * in_train)), scale).margins(data)
        own = np.where(t == 1, starts[1], starts[0])
        train_set, test_set = (lightgbm_subset(binned, i, label[i], w[i], own[i]) for i in (train, test))
        boosters.append(lightgbm.Booster(params, train_set).add_valid(test_set, "held out"))
        held_out_starts.append(starts[:, test])

    shares, losses = [w[test].sum() for _, test in folds], []
    for step in range(MAX_ROUNDS):
        for booster in boosters:
            if len(t) >= RANDOM_CUTS_FROM:
                booster.reset_parameter({"extra_trees": step % 2 == 1})
            booster.update()
        losses.append(sum(share * b.eval_valid()[0][2] for share, b in zip(shares, boosters, strict=True) if share))
        if step >= np.argmin(losses) + PATIENCE:
            break

    outcomes, options = np.empty((2, len(t))), {"num_iteration": int(np.argmin(losses)) + 1, "num_threads": threads}
    for (_, test), booster, starts in zip(folds, boosters, held_out_starts, strict=True):
        outcomes[:, test] = predict_outcomes(
            partial(booster.predict, raw_score=True, **options), scale, data.values[test], starts
        )
        tick()
    return outcomes
