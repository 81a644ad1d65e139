"""The default outcome model: a ridge regression, then boosted trees on what it leaves.

Both parts see both arms, so a small arm borrows from the large one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._recipe import MAX_BINS
from .._sample import Rows, Sample
from .boosted import thread_count
from .lgbm import LIGHTGBM_BASICS, lightgbm_subset
from .outcome_linear import LinearPart, OutcomeScale

MAX_ROUNDS, PATIENCE = 300, 15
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
