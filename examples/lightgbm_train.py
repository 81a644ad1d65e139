"""The objective in `lightgbm.train`, started at the base rate because treatment is rare."""

import lightgbm
import numpy as np

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.normal(size=(20_000, 5))
truth = 1 / (1 + np.exp(3 - 0.7 * X[:, 0]))
t = rng.binomial(1, truth)

objective = gt.LightGBMObjective(rule="mse")
start = objective.start(t)
dataset = lightgbm.Dataset(X, t, init_score=np.full(len(t), start))
booster = lightgbm.train(objective.params(t), dataset, objective.rounds(t), feval=objective.metric)
objective.add_start(booster, start)  # LightGBM would forget the init_score.

p = objective.predict(booster, X)
print(f"Mean distance from the true score: {np.abs(p - truth).mean():.3f}")
