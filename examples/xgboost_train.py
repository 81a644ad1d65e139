"""Swap the objective in `xgboost.train`, and keep the settings that were tuned for log-loss."""

import numpy as np
import xgboost

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.normal(size=(20_000, 5))
truth = 1 / (1 + np.exp(1 - X[:, 0]))
t = rng.binomial(1, truth)
train = xgboost.DMatrix(X[:15_000], t[:15_000])
valid = xgboost.DMatrix(X[15_000:], t[15_000:])

my_params = {"max_depth": 3, "eta": 0.1, "subsample": 0.8, "min_child_weight": 5}
objective = gt.XGBoostObjective(base_rate=t[:15_000].mean())
booster = xgboost.train(
    my_params | {"disable_default_eval_metric": True},  # A stock metric would misread the margins.
    train,
    100,
    obj=objective,
    custom_metric=objective.make_metric("logloss"),
    evals=[(valid, "valid")],
    verbose_eval=50,
)

# booster.predict gives margins. The objective turns them into probabilities.
p = objective.predict(booster, X[15_000:])
print(f"Mean distance from the true score: {np.abs(p - truth[15_000:]).mean():.3f}")
