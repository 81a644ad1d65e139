"""Derive a rule for a new task: importance weights under covariate shift.

A classifier tells target rows (1) from source rows (0), and source rows are weighted by the odds q/(1-q).
The task is to get those odds right where source rows lie, which is a share 1 - p of the rows at a point.
"""

import numpy as np

import gbm_tailored as gt


def odds_error(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return (1 - p) * (q / (1 - q) - p / (1 - p)) ** 2


# The curvature, 2/(1-p)³, stays bounded as p -> 0, so the link needs some log-loss to cover the real line.
rule = gt.make_rule(divergence=odds_error, log_term=1.0, name="odds")

rng = np.random.default_rng(0)
source, target = rng.normal(0, 1, size=(5000, 1)), rng.normal(0.5, 1, size=(5000, 1))
is_target = np.repeat([0, 1], 5000)
p = gt.cross_fit_propensity(np.vstack([source, target]), is_target, gt.TailoredLGBMClassifier(rule))[:5000]
print(f"Mean of the source, reweighted towards 0.5: {np.average(source[:, 0], weights=p / (1 - p)):.2f}")
