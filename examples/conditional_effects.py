"""How does the effect vary, and is the variation real? Here it is a wave in the first covariate."""

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, size=(10_000, 4))
t = rng.binomial(1, 1 / (1 + np.exp(-0.7 * X[:, 1])))
y = (1 + np.sin(X[:, 0])) * t + X[:, 1] + rng.normal(size=len(t))
result = gt.estimate_effect(X, t, y)

effects = result.conditional_effects()
print(effects.feature_importances, effects.ranking, effects.policy(cost=1), sep="\n\n")

# A curve in one covariate, by a regressor of one's own.
curve = result.conditional_effects("x0", make_pipeline(SplineTransformer(), LinearRegression()))
X_new = rng.uniform(-2, 2, size=(1000, 4))
print(f"\nMean distance from the true effect: {np.abs(curve.predict(X_new) - 1 - np.sin(X_new[:, 0])).mean():.3f}")
