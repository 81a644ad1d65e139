"""One way to train and save with either booster."""

import lightgbm
import pytest
import xgboost

import gbm_tailored as gt

XGB, LGBM = gt.XGBoostObjective, gt.LightGBMObjective
both = pytest.mark.parametrize("kind", [XGB, LGBM])


def data_set(objective, X, t, start=None, w=None):
    if isinstance(objective, XGB):
        return xgboost.DMatrix(X, t, weight=w, base_margin=start, enable_categorical=True)
    return lightgbm.Dataset(X, t, weight=w, init_score=start, free_raw_data=False)


def train(objective, params, X, t, rounds=10, w=None, start=None, earlier=None, log=None):
    """Return a booster. The list `log` gets the objective's metric on the training rows, round by round."""
    if start is None and objective.pilot is not None:
        start = objective.margins(X)
    dataset, history = data_set(objective, X, t, start, w), {}
    watched = [] if log is None else [dataset]
    if isinstance(objective, XGB):
        options = {"evals": [(data, "training") for data in watched], "evals_result": history, "verbose_eval": False}
        params = {"disable_default_eval_metric": True} | params
        booster = xgboost.train(
            params, dataset, rounds, obj=objective, xgb_model=earlier, custom_metric=objective.metric, **options
        )
    else:
        options = {"valid_sets": watched, "callbacks": [lightgbm.record_evaluation(history)] if watched else []}
        params = {"objective": objective, "verbose": -1} | params
        booster = lightgbm.train(params, dataset, rounds, init_model=earlier, feval=objective.metric, **options)
    if log is not None:
        log += history["training"][objective.metric.__name__]
    return booster


def own_margins(booster, X):
    if isinstance(booster, xgboost.Booster):
        return booster.predict(xgboost.DMatrix(X), output_margin=True)
    return booster.predict(X, raw_score=True)


def reloaded(booster):
    if isinstance(booster, xgboost.Booster):
        return xgboost.Booster(model_file=booster.save_raw())
    return lightgbm.Booster(model_str=booster.model_to_string())
