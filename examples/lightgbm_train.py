"""The objective in `lightgbm.train`, started from a pilot because treatment is rare."""

import lightgbm
import numpy as np

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.normal(size=(20_000, 5))
truth = 1 / (1 + np.exp(3 - 0.7 * X[:, 0]))
t = rng.binomial(1, truth)

objective = gt.LightGBMObjective(pilot=gt.fit_pilot(X, t))
dataset = lightgbm.Dataset(X, t, init_score=objective.margins(X))
booster = lightgbm.train(objective.params(t), dataset, objective.rounds(t))

# booster.predict gives only the trees' part of the margins. The objective adds the pilot's.
p = objective.predict(booster, X)
print(f"Mean distance from the true score: {np.abs(p - truth).mean():.3f}")
