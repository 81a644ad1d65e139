"""Record what the release 9f97f59 does, for `test_9f97f59.py` and `test_9f97f59_dask.py` to hold later code to.

Run it as a file, with that release first on PYTHONPATH: ``python tests/compatibility/record_9f97f59.py FOLDER``.

A *maker* builds one object from seeded data. `answers` asks that object every question of its kind, and returns the
numbers by question. The tests ask the same of the release's pickle, and of an object that is built afresh.
"""

import copy
import gzip
import importlib
import inspect
import json
import pickle
import re
import sys
import warnings
from collections.abc import Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import scipy.sparse
import xgboost
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import gbm_tailored as gt

#: The libraries whose versions can change a fitted model.
LIBRARIES = ("numpy", "scipy", "scikit-learn", "xgboost", "lightgbm")
COVARIATES = ["a", "b", "c", "city", "income"]
NUMBERS = ["a", "b", "c"]
#: Of an answer with a number for each row, only the first rows are kept.
KEPT_ROWS = 12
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


# Makers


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


# Questions


def asked(thing, *names):
    """Return a question for each of these attributes."""
    return {name: partial(getattr, thing, name) for name in names}


def new_rows(covariates):
    """Return rows to predict for: a frame, or an array if the covariates had no names."""
    rows = table()[:KEPT_ROWS]
    return rows[list(covariates)] if "a" in covariates else rows[NUMBERS].to_numpy()


def rule_questions(name, rule):
    margins = np.linspace(-50, 50, KEPT_ROWS)
    return {
        "inverse link": lambda: rule.inverse_link(margins),
        "gradient": lambda: rule.derivatives(margins > 9, margins)[0],
        "hessian": lambda: rule.hessian(margins),
    }


def booster_questions(name, pair):
    objective, booster = pair
    return {
        "scores": lambda: objective.predict(booster, new_rows(())),
        "start": lambda: objective.start(table().t),
    }


def metric_questions(name, metric):
    value = metric(table().t.to_numpy(), table().a.to_numpy())
    return {"value": lambda: value if "xgboost" in name else value[1]}


def model_questions(name, model):
    rows = new_rows(() if name == "pilot numbers" else COVARIATES)
    return {"scores": lambda: model.predict_proba(rows)[:, 1]}


def unfitted_questions(name, model):
    return {"parameters": lambda: [model.get_params()["n_estimators"], fit(lambda: copy.copy(model)).n_features_in_]}


def diagnostics_questions(name, diagnostics):
    return asked(diagnostics, "balance", "effective_size", "overlap", "calibration", "scarce_share")


def effect_questions(name, result):
    rows = table(len(result.propensity))
    new = new_rows(result.covariates)
    if "sparse" in name:
        new = scipy.sparse.csr_matrix(new)
    questions = asked(result, "aipw", "hajek", "ipw", "tmle", "unadjusted", "sample_effect", "mean_treated")
    questions |= asked(result, "propensity", "raw_propensity", "mu0", "mu1", "weights", "fold", "pseudo_outcome")
    questions |= asked(result, "n_treated", "n_clipped", "n_trimmed", "n_missing_outcome", "fit_quality")
    questions |= {
        "balance": lambda: result.diagnostics.balance["smd_after"],
        "by": lambda: result.by(rows.city.to_numpy()),
        "sensitivity": lambda: result.sensitivity().robustness_value,
        "policy gain": lambda: result.policy_gain(rows.a.to_numpy() > 1.1, cost=1.0),
        "predict": lambda: result.predict(new, **({"propensity": 0.4} if "known" in name else {})),
    }
    if "binary" in name:
        questions["ratio"] = lambda: result.ratio("odds")
    else:
        questions["quantiles"] = result.quantile_effects
    if "given" in name or "sites" in name:
        questions["benchmark"] = lambda: result.benchmark("a")
        questions["importances"] = lambda: result.feature_importances
    if "sites" in name:
        questions["conditional effects"] = lambda: result.conditional_effects(["a"]).predict(new)
    if "binary" in name:
        questions["propensity model"] = lambda: result.propensity_models[0].predict_proba(new)[:, 1]
        questions["outcome model"] = lambda: result.outcome_models[0].predict(new)
    return questions


def sensitivity_questions(name, bounds):
    questions = asked(bounds, "lower", "upper", "ci_lower", "ci_upper", "robustness_value", "robustness_value_ci")
    return questions | {"at": lambda: bounds.at(0.1, 0.05).lower}


def conditional_questions(name, effects):
    questions = {"predict": lambda: effects.predict(table()[:KEPT_ROWS]), "curve": effects.targeting_curve}
    return questions | asked(effects, "ranking", "feature_importances")


def policy_questions(name, policy):
    questions = asked(policy, "gain", "gain_over_treating_all", "share")
    return questions | {"predict": lambda: policy.predict(table()[:KEPT_ROWS])}


def arms_questions(name, comparison):
    questions = asked(comparison, "effects", "means", "equality_p_value")
    return questions | {"table": lambda: comparison.table(simultaneous=True)}


def survival_questions(name, result):
    questions = asked(result, "risk_difference", "risk_treated", "restricted_mean_difference", "propensity", "weights")
    return questions | {
        **asked(result, "curves", "at_risk"),
        "ratio": result.ratio,
        "by": lambda: result.by(table().city.to_numpy()),
        "restricted mean by": lambda: result.by(table().city.to_numpy(), measure="restricted_mean"),
    }


QUESTIONS = {
    "rule": rule_questions,
    "pilot": model_questions,
    "booster": booster_questions,
    "metric": metric_questions,
    "scorer": lambda name, scorer: {"value": lambda: scorer(make_own_pilot(), new_rows(()), table().t[:KEPT_ROWS])},
    "classifier": model_questions,
    "unfitted": unfitted_questions,
    "array": lambda name, array: {"values": lambda: array},
    "estimate": lambda name, estimate: {"value": lambda: estimate},
    "diagnostics": diagnostics_questions,
    "effect": effect_questions,
    "subgroups": lambda name, groups: {"table": lambda: groups} | asked(groups, "equality_p_value"),
    "sensitivity": sensitivity_questions,
    "quantiles": lambda name, quantiles: {"table": lambda: quantiles},
    "conditional": conditional_questions,
    "policy": policy_questions,
    "arms": arms_questions,
    "survival": survival_questions,
}


def flatten(key, answer):
    """Return an answer as lists of numbers, each under a key of its own."""
    if isinstance(answer, gt.Estimate):
        answer = {"estimate": answer.estimate, "std_error": answer.std_error, "interval": answer.conf_int()}
    elif hasattr(answer, "to_records"):
        answer = {column: answer[column] for column in answer.columns if answer[column].dtype.kind in "fiub"}
    if not isinstance(answer, Mapping):
        return {key: np.ravel(answer)[:KEPT_ROWS].astype(float).tolist()}
    found = {}
    for part, value in answer.items():
        found |= flatten(f"{key}.{part}", value)
    return found


def answers(name, thing):
    """Return the numbers that `thing`, which the maker `name` built, gives for each question."""
    found = {}
    for question, ask in QUESTIONS[name.split()[0]](name, thing).items():
        found |= flatten(question, ask())
    return found


# Dask


def dask_answers(client):
    """Return the numbers of the three kinds of study on a cluster, and the results themselves."""
    import dask.dataframe as dd

    frame = dd.from_pandas(table(), npartitions=2)
    options = {"client": client, "covariates": COVARIATES, "folds": 2}
    quick_xgboost = gt.TailoredXGBClassifier(n_estimators=ROUNDS)
    quick_lightgbm = gt.TailoredLGBMClassifier(n_estimators=ROUNDS)
    result = gt.dask.estimate_effect(frame, "t", "y", quick_xgboost, sample_weight="weight", **options)
    comparison = gt.dask.compare_arms(frame, "arm", "y", quick_lightgbm, reference="none", **options)
    curves = gt.dask.estimate_survival(frame, "t", "time", "ended", 4, propensity_model=quick_xgboost, **options)
    results = {"effect": result, "arms": comparison, "survival": curves}
    later = {
        "propensity": client.compute(result.propensity, sync=True),
        "by": result.by("city"),
        "sensitivity": result.sensitivity().robustness_value,
        "quantiles": result.quantile_effects(),
        "predict": result.predict(table()[:KEPT_ROWS]),
        "conditional effects": result.conditional_effects(["a"]).predict(table()[:KEPT_ROWS]),
    }
    return dask_summaries(results) | flatten("effect", later), results


def dask_summaries(results):
    """Return the numbers that results from a cluster still give without it."""
    tables = {name: result.table() for name, result in results.items()}
    return flatten("table", tables) | flatten("curves", results["survival"].curves)


# Signatures


def parameters(function):
    """Return each parameter's name, kind, and whether it has a default."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name}:{p.kind.name}:{'required' if p.default is p.empty else 'optional'}" for p in found]


def offered_paths():
    """Return every name that the release's API page names or that one of its modules exports."""
    package = Path(gt.__file__).parent
    page = (package.parent / "docs" / "api.md").read_text()
    paths = {tuple(path.rsplit(".", 1)) for path in re.findall(r"^::: (\S+)", page, re.M)}
    for file in package.rglob("*.py"):
        if re.search(r"^__all__ = ", file.read_text(), re.M):
            module = ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
            paths |= {(module, name) for name in importlib.import_module(module).__all__}
    return sorted(paths)


def public_members(kind):
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("gbm_tailored")]
    names = {name for owner in owners for name in vars(owner)}
    return sorted(name for name in names if name == "__call__" or not name.startswith(("_", "set_")))


def signatures():
    """Return the parameters of each offered name and member; None where there are none to check.

    Users get results from the library, so the constructors of results are no part of what is offered.
    """
    results = (
        "EffectResult SurvivalResult ArmComparison Subgroups Sensitivity QuantileEffects ConditionalEffects Policy"
    )
    not_called = {*results.split(), "Pilot", "Diagnostics"}
    found = {}
    for module, name in offered_paths():
        value = getattr(importlib.import_module(module), name)
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        found[f"{module}:{name}"] = None if is_exception or name in not_called else parameters(value)
        for member in public_members(value) if inspect.isclass(value) else ():
            method = getattr(value, member)
            is_called = inspect.isroutine(method) and callable(method) and member != "of"
            found[f"{module}:{name}.{member}"] = parameters(method) if is_called else None
    return found


# Files


def file_name(name):
    return re.sub(r"\W+", "_", name)


def save_files(things, folder):
    for name, thing in things.items():
        if name.startswith(("pilot", "classifier xgboost", "classifier lightgbm")):
            thing.save_model(folder / f"{file_name(name)}.json")
        if name.startswith("booster") and "wrapper" not in name:
            suffix = "json" if "xgboost" in name else "txt"
            thing[1].save_model(folder / f"{file_name(name)}.{suffix}")


def write_json(path, document):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    path.write_text("{\n" + lines + "\n}\n")


def write_pickle(path, thing):
    path.write_bytes(gzip.compress(pickle.dumps(thing, protocol=4), mtime=0))


def torch_objects():
    from gbm_tailored.torch import TailoredActivation, TailoredLoss

    network = fit(gt.TailoredMLPClassifier, hidden_layer_sizes=(4,), max_epochs=5, random_state=0)
    return {"classifier network": network, "loss": TailoredLoss("att"), "activation": TailoredActivation("bias")}


def torch_answers(things):
    import torch

    margins = torch.linspace(-50, 50, KEPT_ROWS, dtype=torch.float64)
    found = answers("classifier network", things["classifier network"])
    found |= flatten("loss", things["loss"](margins, margins > 9).numpy())
    return found | flatten("activation", things["activation"](margins).numpy())


def exceptions():
    from gbm_tailored.inputs.columns import UnsupportedValueError
    from gbm_tailored.models.classifiers.linear import SeparationWarning

    kinds = [getattr(gt, name) for name in gt.__all__ if name.endswith("Warning")]
    return {kind.__name__: kind("A message") for kind in [*kinds, SeparationWarning, UnsupportedValueError]}


def main(folder):
    from distributed import Client

    warnings.simplefilter("ignore")
    things = {name: shared(name) for name in MAKERS}
    # A result keeps what it has computed. So it is pickled both before its questions and after them.
    unasked = {name: copy.copy(thing) for name, thing in things.items() if name.startswith(("effect", "survival"))}
    found = {name: answers(name, thing) for name, thing in things.items()}
    write_pickle(folder / "objects.pickle.gz", {"asked": things, "unasked": unasked, "exceptions": exceptions()})
    save_files(things, folder)

    networks = torch_objects()
    found["torch"] = torch_answers(networks)
    write_pickle(folder / "torch.pickle.gz", networks)

    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        found["dask"], results = dask_answers(client)
        write_pickle(folder / "dask.pickle.gz", without_rows(results))

    write_json(folder / "answers.json", found)
    write_json(folder / "signatures.json", signatures())
    write_json(folder / "versions.json", {library: library_version(library) for library in LIBRARIES})


def without_rows(results):
    """Return results without their lazy series, which are Dask's own objects and name a cluster's address."""
    copies = {name: copy.copy(result) for name, result in results.items()}
    for result in copies.values():
        lazy = [name for name, value in vars(result).items() if hasattr(value, "dask")]
        vars(result).update(dict.fromkeys(lazy))
    return copies


def library_version(library):
    return {"xgboost": xgboost.__version__}.get(library) or version(library)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
