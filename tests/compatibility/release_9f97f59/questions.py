"""Ask an object every question of its kind, and return the numbers."""

import copy
from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy.sparse

import gbm_tailored as gt

from .makers import COVARIATES, NUMBERS, ROUNDS, fit, make_own_pilot, table, wide_table

#: Of an answer with a number for each row, only the first rows are kept.
KEPT_ROWS = 12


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


def torch_answers(things):
    import torch

    margins = torch.linspace(-50, 50, KEPT_ROWS, dtype=torch.float64)
    found = answers("classifier network", things["classifier network"])
    found |= flatten("loss", things["loss"](margins, margins > 9).numpy())
    return found | flatten("activation", things["activation"](margins).numpy())


def inner_answers(models):
    """Return the predictions of each of `makers.inner_models`."""
    found = {}
    for name, model in models.items():
        rows = wide_table()[0] if name == "wide pilot" else new_rows(COVARIATES)
        found[name] = model.predict_proba(rows)[:, 1] if hasattr(model, "predict_proba") else model.predict(rows)
    return flatten("predict", found)
