"""A seeded small study, and one cheap way to call any entry point on any back end.

    frame = make_study(seed=3)
    found = run("survival", frame, "dask", client, groups="school")
    found.figures, found.warnings, found.result

The `client` fixture is in this folder's conftest.py. Ask for it only on Dask: see `client_for`.
"""

import warnings
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy.special import expit

import gbm_tailored as gt

COVARIATES = ["income", "age", "city"]
HORIZON = 1.0

#: The entry points that take an outcome, and run on Dask too.
STUDIES = ("effect", "arms", "survival")
#: The entry points that take only covariates and a treatment, in memory.
SCORES = ("cross_fit_propensity", "balance_scores", "diagnose", "lightgbm", "xgboost", "linear", "pilot")
#: "pandas", "polars" and "arrow" are the back end in memory.
BACK_ENDS = ("pandas", "polars", "arrow", "dask")

#: The columns in the roles that an entry point takes by position. `run` takes each as a keyword too.
ROLES = {
    "effect": {"t": "treated", "y": "outcome"},
    "arms": {"t": "arm", "y": "outcome"},
    "survival": {"t": "treated", "time": "time", "status": "status", "horizon": HORIZON},
}


def make_study(seed=0, rows=400):
    """Return a frame with a column for every role. `income`, `age` and `city` confound; `treated` adds 2 to `outcome`.

    `arm` is "control" where `treated` is 0, and otherwise "high" or "low", both with that effect. `recovered` is a
    0/1 outcome. `time` is a whole number of tenths, and `status` is 0 if censored, 1 for the event, and 2 for a
    competing one. `score` is the true propensity. `school` (clusters) and `weight` have no bearing on the rest.
    """
    rng = np.random.default_rng(seed)
    income = 500.0 * np.round(rng.normal(100, 20, rows))
    age = rng.integers(20, 80, rows)
    city = rng.choice(["Lyon", "Malmö", "São Paulo"], rows)
    risk = (income - 50_000) / 12_000 + (age - 50) / 60 + 0.5 * (city == "Lyon")

    score = expit(0.8 * risk)
    treated = rng.binomial(1, score)
    onset = rng.exponential(np.exp(0.5 * treated - 0.4 * risk))
    dropout = rng.exponential(3, rows)
    cause = rng.choice([1, 2], rows, p=[0.85, 0.15])
    return pd.DataFrame(
        {
            "income": income,
            "age": age,
            "city": city,
            "treated": treated,
            "arm": np.where(treated, rng.choice(["high", "low"], rows), "control"),
            "outcome": 2 * treated + 1.5 * risk + rng.normal(size=rows),
            "recovered": rng.binomial(1, expit(treated + 0.5 * risk - 0.5)),
            "time": np.ceil(10 * np.minimum(onset, dropout)) / 10,
            "status": np.where(onset <= dropout, cause, 0),
            "school": [f"school {number}" for number in rng.integers(40, size=rows)],
            "weight": rng.uniform(0.5, 2, rows),
            "score": score,
        }
    )


@dataclass(frozen=True)
class Found:
    """What a call gave. `figures` holds estimates and standard errors, or else scores, as one vector."""

    result: object
    figures: np.ndarray
    warnings: list[Warning]

    def messages(self, category=gt.TailoredWarning):
        return [str(warning) for warning in self.warnings if isinstance(warning, category)]


def client_for(back_end, request):
    """Return the cluster's client on Dask, and otherwise None, so that no cluster starts without need."""
    return request.getfixturevalue("client") if back_end == "dask" else None


def as_table(frame, back_end, partitions=2):
    """Return a pandas frame as a table of this back end. Any other table is returned as it is."""
    if not isinstance(frame, pd.DataFrame) or back_end == "pandas":
        return frame
    if back_end == "polars":
        return pl.from_pandas(frame)
    if back_end == "arrow":
        return pa.Table.from_pandas(frame, preserve_index=False)
    return dd.from_pandas(frame, npartitions=partitions, sort=False)


def quick_model(booster="lightgbm"):
    kind = gt.TailoredLGBMClassifier if booster == "lightgbm" else gt.TailoredXGBClassifier
    return kind(n_estimators=8, learning_rate=0.3, random_state=0)


def _run_study(entry, table, client, options):
    roles = [options.pop(role, column) for role, column in ROLES[entry].items()]
    defaults = {"covariates": COVARIATES, "folds": 2, "progress": False}
    if "propensity" not in options:
        defaults["propensity_model"] = quick_model("lightgbm" if client is None else "xgboost")
    if client is not None:
        defaults["client"] = client

    home = gt if client is None else gt.dask
    call = {"effect": home.estimate_effect, "arms": home.compare_arms, "survival": home.estimate_survival}[entry]
    result = call(table, *roles, **defaults | options)
    if entry == "arms":
        estimates = list(result.effects.values())
    else:
        estimates = [result.aipw if entry == "effect" else result.risk_difference]
    return result, [[each.estimate, each.std_error] for each in estimates]


def _run_scores(entry, frame, back_end, options):
    X = as_table(frame[options.pop("covariates", COVARIATES)], back_end)
    t = frame[options.pop("t", "treated")].to_numpy()
    for role in {"groups", "sample_weight"} & options.keys():
        options[role] = frame[options[role]].to_numpy()

    if entry == "cross_fit_propensity":
        scores = gt.cross_fit_propensity(X, t, **{"model": quick_model(), "folds": 2, "progress": False} | options)
        return scores, scores
    if entry == "balance_scores":
        scores = gt.balance_scores(X, t, frame["score"].to_numpy(), **options)
        return scores, scores
    if entry == "diagnose":
        diagnostics = gt.diagnose(X, t, frame["score"].to_numpy(), **options)
        return diagnostics, diagnostics.balance["smd_after"]
    if entry == "pilot":
        pilot = gt.fit_pilot(X, t, **options)
        return pilot, pilot.predict_proba(X)
    model = gt.TailoredLogisticRegression() if entry == "linear" else quick_model(entry)
    return model.fit(X, t, **options), model.predict_proba(X)[:, 1]


def run(entry, frame, back_end="pandas", client=None, **options):
    """Call an entry point on a frame like `make_study`'s, with two folds and a small model, and record its warnings.

    `options` go to the call, with columns given by name. For `STUDIES`, `frame` may be a table of any back end.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if entry in STUDIES:
            on_cluster = client if back_end == "dask" else None
            result, figures = _run_study(entry, as_table(frame, back_end), on_cluster, options)
        else:
            result, figures = _run_scores(entry, frame, back_end, options)
    issued = [each.message for each in caught if issubclass(each.category, gt.TailoredWarning)]
    return Found(result, np.ravel(figures), issued)
