"""Build one object of every kind from seeded data, by the calls that the docs give."""

import copy
from functools import cache, partial

import lightgbm
import numpy as np
import pandas as pd
import scipy.sparse
import xgboost
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import gbm_tailored as gt

COVARIATES = ["a", "b", "c", "city", "income"]
NUMBERS = ["a", "b", "c"]
ROUNDS = 8


@cache
def table(rows=400):
    """Return a study with a column for every role. Its outcome needs products, bends and a category's effects."""
    rng = np.random.RandomState(11)  # Its stream is frozen across NumPy's versions.
    a, b, c = rng.uniform(0.3, 2, (3, rows))
    city = rng.choice(["Lyon", "Oslo", "Pune"], rows)
    shop = rng.randint(45, size=rows)
    site = rng.randint(12, size=rows)
    logit = 3 * np.abs(a - 1.1) + 0.8 * (city == "Oslo") + b - 2.8
    t = (rng.rand(rows) < 1 / (1 + np.exp(-logit))).astype(int)
    effect = 0.5 + 3 * (a > 1.1) + 2 * (city == "Pune")
    y = t * effect + 3 * np.abs(a - c) + 2 * a * b + 0.3 * rng.normal(size=rows)
    onset = rng.exponential(8 * np.exp(0.5 * t - 0.6 * a))
    dropout = rng.exponential(6 * b)
    columns = {
        "a": a,
        "b": b,
        "c": c,
        "city": city,
        "income": np.where(rng.rand(rows) < 0.1, np.nan, rng.rand(rows)),
        "shop": [f"shop {k}" for k in shop],
        "site": [f"site {k}" for k in site],
        "t": t,
        "arm": np.where(t, rng.choice(["low", "high"], rows), "none"),
        "y": y,
        "y by shop": y + 2 * np.sin(shop),
        "y by site": y + np.sin(site),
        "event": np.where(rng.rand(rows) < 0.15, np.nan, y > 5),
        "time": np.minimum(onset, dropout),
        "ended": onset <= dropout,
        "cause": np.where(onset <= dropout, rng.choice(["relapse", "death"], rows, p=[0.7, 0.3]), "censored"),
        "weight": rng.uniform(0.5, 2, rows),
        "count": rng.randint(1, 4, rows),
        "family": rng.randint(80, size=rows),
        "known": 1 / (1 + np.exp(-logit)),
    }
    return pd.DataFrame(columns)


def custom_rule():
    return gt.make_rule(weight=lambda p: 1 / (p * (1 - p)) ** 2)


def make_pilot():
    return gt.fit_pilot(table()[NUMBERS].to_numpy(), table().t)


def make_own_pilot():
    return LogisticRegression(tol=1e-10).fit(table()[NUMBERS].to_numpy(), table().t)


def train(library, rule="mse", pilot=None, weighted=False):
    """Return an objective, and a booster that was trained with it as the docs say."""
    X = table()[NUMBERS].to_numpy()
    t = table().t.to_numpy()
    weights = table().weight.to_numpy() if weighted else None
    kind = gt.XGBoostObjective if library == "xgboost" else gt.LightGBMObjective
    objective = kind(rule, pilot=pilot and pilot())
    margins = objective.margins(X) if pilot else None
    params = objective.params(t, weights)
    if library == "xgboost":
        rows = xgboost.DMatrix(X, t, weight=weights, base_margin=margins)
        return objective, xgboost.train(params, rows, ROUNDS, obj=objective)
    rows = lightgbm.Dataset(X, t, weight=weights, init_score=margins)
    return objective, lightgbm.train(params | {"verbose": -1}, rows, ROUNDS)


def train_wrapper(library):
    X = table()[NUMBERS].to_numpy()
    t = table().t.to_numpy()
    if library == "xgboost":
        objective = gt.XGBoostObjective()
        return objective, xgboost.XGBClassifier(n_estimators=ROUNDS, **objective.classifier_params(t)).fit(X, t)
    objective = gt.LightGBMObjective()
    return objective, lightgbm.LGBMRegressor(n_estimators=ROUNDS, **objective.params(t)).fit(X, t)


def fit(kind, *arguments, **options):
    return kind(*arguments, **options).fit(table()[COVARIATES], table().t)


def effect(outcome="y", *models, rows=400, covariates=COVARIATES, **options):
    return gt.estimate_effect(table(rows), "t", outcome, *models, covariates=covariates, folds=2, **options)


def linear_models():
    return LogisticRegression(tol=1e-10, max_iter=1000), LinearRegression()


def pipelines():
    pick = make_column_transformer(("passthrough", ["a", "b"]))
    return [make_pipeline(copy.deepcopy(pick), model) for model in linear_models()]


def sparse_effect():
    X = scipy.sparse.csr_matrix(table()[NUMBERS].to_numpy())
    return gt.estimate_effect(X, table().t, table().y, folds=2)


def arms(outcome="y", *models, **options):
    return gt.compare_arms(table(), "arm", outcome, *models, covariates=NUMBERS, reference="none", folds=2, **options)


def survival(status="ended", covariates=COVARIATES, **options):
    return gt.estimate_survival(table(), "t", "time", status, 4, covariates=covariates, folds=2, **options)


@cache
def shared(name):
    """Return the object of another maker, which is built once."""
    return MAKERS[name]()


def from_arrays(estimator):
    rows = table()
    outcomes = (rows.a, rows.a + 2) if estimator == "aipw" else ()
    return getattr(gt, estimator)(rows.t, rows.y, rows.known, *outcomes, sample_weight=rows.weight, groups=rows.family)


def cross_fitted_scores():
    X = table()[COVARIATES]
    scores = gt.cross_fit_propensity(X, table().t, folds=2)
    return np.column_stack([scores, gt.balance_scores(X, table().t, scores)])


#: The first word of a name is the kind of the object, which decides the questions that it is asked.
MAKERS = {
    **{f"rule {name}": partial(gt.get_rule, name) for name in ("mse", "bias", "log", "att", "atc")},
    "rule custom": custom_rule,
    "pilot numbers": make_pilot,
    "pilot frame": lambda: gt.fit_pilot(table()[COVARIATES], table().t, table().weight),
    "booster xgboost": partial(train, "xgboost"),
    "booster lightgbm": partial(train, "lightgbm"),
    "booster xgboost, weighted att": partial(train, "xgboost", "att", weighted=True),
    "booster lightgbm, weighted bias": partial(train, "lightgbm", "bias", weighted=True),
    "booster xgboost, pilot": partial(train, "xgboost", pilot=make_pilot),
    "booster lightgbm, pilot": partial(train, "lightgbm", pilot=make_pilot),
    "booster xgboost, own pilot": partial(train, "xgboost", "bias", pilot=make_own_pilot),
    "booster lightgbm, own pilot": partial(train, "lightgbm", "bias", pilot=make_own_pilot),
    "booster xgboost, wrapper": partial(train_wrapper, "xgboost"),
    "booster lightgbm, wrapper": partial(train_wrapper, "lightgbm"),
    "metric xgboost": lambda: gt.XGBoostObjective().metric,
    "metric lightgbm": lambda: gt.LightGBMObjective("bias").metric,
    "scorer bias": lambda: gt.rule_scorer("bias"),
    "classifier xgboost": partial(fit, gt.TailoredXGBClassifier, n_estimators=ROUNDS, regression_start=False),
    "classifier lightgbm": partial(fit, gt.TailoredLGBMClassifier, n_estimators=ROUNDS, regression_start=False),
    "classifier xgboost, pilot": partial(fit, gt.TailoredXGBClassifier, n_estimators=ROUNDS, regression_start=True),
    "classifier lightgbm, pilot": partial(
        fit, gt.TailoredLGBMClassifier, "att", n_estimators=ROUNDS, regression_start=True
    ),
    "classifier linear": partial(fit, gt.TailoredLogisticRegression, C=1.0),
    "unfitted xgboost": partial(gt.TailoredXGBClassifier, n_estimators=ROUNDS, max_depth=2),
    "unfitted lightgbm": partial(gt.TailoredLGBMClassifier, "log", n_estimators=ROUNDS),
    "array cross-fitted scores": cross_fitted_scores,
    **{f"estimate {name}": partial(from_arrays, name) for name in ("ipw", "hajek", "aipw")},
    "diagnostics known scores": lambda: gt.diagnose(table()[COVARIATES], table().t, table().known),
    "effect default": partial(effect, "y by shop", rows=1100, covariates=[*COVARIATES, "shop"]),
    "effect binary, with gaps": partial(
        effect, "event", missing_outcome="weight", sample_weight="weight", groups="family", repeats=2, clip=0.05
    ),
    "effect within sites": partial(effect, "y by site", covariates=[*COVARIATES, "site"], groups="site"),
    "effect att, given models": lambda: effect("y", *linear_models(), covariates=NUMBERS, estimand="att", trim=0.2),
    "effect pipelines": lambda: effect("y", *pipelines(), covariates=NUMBERS),
    "effect known scores, counts": partial(effect, propensity="known", sample_weight="count", weight_kind="count"),
    "effect sparse": sparse_effect,
    "subgroups by city": lambda: shared("effect binary, with gaps").by("city"),
    "sensitivity default": lambda: shared("effect default").sensitivity(),
    "quantiles within sites": lambda: shared("effect within sites").quantile_effects(),
    "conditional default": lambda: shared("effect default").conditional_effects(),
    "conditional within sites": lambda: shared("effect within sites").conditional_effects(["a", "city"]),
    "conditional given model": lambda: shared("effect att, given models").conditional_effects(
        ["a"], LinearRegression(), lower_is_better=True
    ),
    "policy default": lambda: shared("conditional default").policy(cost=2.0),
    "arms default": arms,
    "arms given models": lambda: arms("y", *linear_models(), sample_weight="weight", groups="family"),
    "survival default": survival,
    "survival competing risks": partial(
        survival, "cause", event="relapse", censored="censored", sample_weight="weight", estimand="att", repeats=2
    ),
    "survival within sites": partial(survival, covariates=["a", "b", "site"], groups="site"),
}


def torch_objects():
    from gbm_tailored.torch import TailoredActivation, TailoredLoss

    network = fit(gt.TailoredMLPClassifier, hidden_layer_sizes=(4,), max_epochs=5, random_state=0)
    return {"classifier network": network, "loss": TailoredLoss("att"), "activation": TailoredActivation("bias")}


def wide_table():
    """Return more columns than the pilot has room for, each with a weak effect, and a treatment."""
    rng = np.random.RandomState(5)
    X = rng.normal(size=(300, 400))
    return X, rng.rand(300) < 1 / (1 + np.exp(-X.sum(axis=1) / 10))


def inner_models(client):
    """Return the models that no maker's pickle holds: from a cluster, from a wide table, and inside a calibrator."""
    import dask.dataframe as dd

    frame = dd.from_pandas(table(), npartitions=2)
    found = {"wide pilot": gt.fit_pilot(*wide_table())}
    for kind in (gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier):
        model = kind(n_estimators=ROUNDS)
        result = gt.dask.estimate_effect(frame, "t", "y", model, client=client, covariates=COVARIATES, folds=2)
        found[f"{kind.__name__} scores"] = result.propensity_models[0]
        found[f"{kind.__name__} outcomes"] = result.outcome_models[0]
        found[f"{kind.__name__} effects"] = result.conditional_effects()
        found[f"{kind.__name__} calibrated"] = fit(CalibratedClassifierCV, model, cv=2)
    return found
