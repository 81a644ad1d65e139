"""Swap the objective in `lightgbm.train`. Treatment is rare here, so a pilot then improves the scores."""

import lightgbm
import numpy as np

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.normal(size=(20_000, 5))
truth = 1 / (1 + np.exp(3 - 0.7 * X[:, 0]))
t = rng.binomial(1, truth)

# The swap: settings that were tuned for log-loss stay as they are.
my_params = {"num_leaves": 15, "learning_rate": 0.05, "min_data_in_leaf": 50, "lambda_l2": 1, "verbose": -1}
objective = gt.LightGBMObjective(base_rate=t.mean())
booster = lightgbm.train(my_params | {"objective": objective}, lightgbm.Dataset(X, t), 100)
p = objective.predict(booster, X)
print(f"After the swap, the scores are off by {np.abs(p - truth).mean():.3f} on average.")

# From a pilot, with the objective's own settings. The booster holds only the trees, and predict adds the pilot.
objective = gt.LightGBMObjective(pilot=gt.fit_pilot(X, t))
dataset = lightgbm.Dataset(X, t, init_score=objective.margins(X))
booster = lightgbm.train(objective.params(t), dataset, objective.rounds(t))
p = objective.predict(booster, X)
print(f"Mean distance from the true score: {np.abs(p - truth).mean():.3f}")
