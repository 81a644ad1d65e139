"""How does the effect vary? Regress the pseudo-outcome on the covariates of interest (the DR-learner)."""

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import gbm_tailored as gt

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, size=(10_000, 4))
t = rng.binomial(1, 1 / (1 + np.exp(-0.7 * X[:, 1])))
effect = 1 + np.sin(X[:, 0])
y = effect * t + X[:, 1] + rng.normal(size=len(t))

result = gt.estimate_effect(X, t, y)
curve = make_pipeline(SplineTransformer(), LinearRegression()).fit(X[:, :1], result.pseudo_outcome)
print(result.by(np.where(X[:, 0] > 0, "high", "low")))
print(f"Mean distance from the true effect: {np.abs(curve.predict(X[:, :1]) - effect).mean():.3f}")
