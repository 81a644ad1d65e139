"""The objective in `xgboost.train`, with a validation metric."""

import numpy as np
import xgboost

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.normal(size=(20_000, 5))
truth = 1 / (1 + np.exp(1 - X[:, 0]))
t = rng.binomial(1, truth)
train, valid = xgboost.DMatrix(X[:15_000], t[:15_000]), xgboost.DMatrix(X[15_000:], t[15_000:])

objective = gt.XGBoostObjective(rule="mse")
booster = xgboost.train(
    objective.params(t[:15_000]),
    train,
    objective.rounds(t[:15_000]),
    obj=objective,
    custom_metric=objective.metric,
    evals=[(valid, "valid")],
    verbose_eval=50,
)

# booster.predict gives raw margins. The objective turns them into probabilities.
p = objective.predict(booster, X[15_000:])
print(f"Mean distance from the true score: {np.abs(p - truth[15_000:]).mean():.3f}")
