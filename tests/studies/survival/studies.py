import numpy as np
import pandas as pd
from scipy.special import expit

import gbm_tailored as gt


def plain(n=400, seed=0, per_year=1, competing=False):
    """A trial whose one covariate is constant. Times are tied, in `per_year` steps."""
    rng = np.random.default_rng(seed)
    t = rng.binomial(1, 0.5, n)
    ends = rng.exponential([np.full(n, 9), 5 + 3 * t, np.full(n, 12 if competing else 1e9)])
    time = np.ceil(per_year * ends.min(axis=0)) / per_year
    return pd.DataFrame({"x": 1.0, "t": t, "time": time, "status": ends.argmin(axis=0)})


def true_risk(x, arm, time):
    """The treatment does more for the sick, so the estimands differ."""
    return 1 - np.exp(-time / 6 * np.exp(x - arm * (0.5 + 0.9 * (x > 0))))


def informative(n=3000, seed=0):
    """The sick are treated more often. They drop out of the control arm, and the healthy out of the other."""
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(-1.5, 1.5, (2, n))
    p = expit(1.2 * x)
    t = rng.binomial(1, p)
    onset = rng.exponential(-1 / np.log1p(-true_risk(x, t, 1)))
    dropout = rng.exponential(8 * np.exp(np.where(t, 0.8, -0.8) * x))
    columns = {"x": x, "noise": noise, "sick": x > 0, "t": t, "p": p}
    return pd.DataFrame(columns | {"time": np.minimum(onset, dropout), "status": onset <= dropout})


def fit(frame, horizon=5, **options):
    """By default, with two folds and the known scores."""
    options = {"folds": 2, "propensity": "p" if "p" in frame.columns else 0.5} | options
    return gt.estimate_survival(frame, "t", "time", "status", horizon, **options)
