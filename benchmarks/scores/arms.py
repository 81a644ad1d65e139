"""The methods that the accuracy benchmark compares. All of them share one draw and one set of folds."""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import doubleml
import lightgbm
import numpy as np
import xgboost
from sklearn.linear_model import Ridge
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gbm_tailored as gt
from benchmarks.helpers.draws import Draw
from benchmarks.scores.score_models import CAREFUL_PARAMS, CAREFUL_ROUNDS
from gbm_tailored._core.inputs.encoding import read_covariates
from gbm_tailored._core.rows.blocks import Blocks
from gbm_tailored._core.rows.records import Study
from gbm_tailored.studies.pipeline.outcome.cross_fitting import cross_fit_outcomes
from gbm_tailored.weighting.cross_fitting.fitting import CrossFitter
from gbm_tailored.weighting.cross_fitting.memory import MemoryBackend

Folds = list[tuple[np.ndarray, np.ndarray]]
#: The baseline is whichever of two ways has the lower RMSE, in each design and for each estimator.
BASELINE = "tuned log-loss"
TUNED_WAYS = ["log-loss, stopped early", "log-loss, careful"]
CAREFUL = {"max_depth": 3, "learning_rate": 0.05, "n_estimators": 150}


def ridge() -> Any:
    return make_pipeline(StandardScaler(), Ridge())


def stratified_folds(draw: Draw, seed: int, count: int = 5) -> Folds:
    return list(StratifiedKFold(count, shuffle=True, random_state=seed).split(draw.X, draw.t))


def stopped_log_loss(draw: Draw, folds: Folds, patience: int = 30, most: int = 1000) -> np.ndarray:
    """XGBoost at depth 3 and rate 0.1, with the number of rounds that has the lowest out-of-fold log-loss."""
    fits = []
    for train, test in folds:
        fit_on, held_out = xgboost.DMatrix(draw.X[train], draw.t[train]), xgboost.DMatrix(draw.X[test])
        params = {"objective": "binary:logistic", "max_depth": 3, "learning_rate": 0.1}
        fits.append((xgboost.Booster(params, [fit_on, held_out]), fit_on, held_out, test))
    best, best_step, best_scores = np.inf, 0, np.empty(0)
    for step in range(most):
        scores = np.empty(len(draw.t))
        for booster, fit_on, held_out, test in fits:
            booster.update(fit_on, step)
            scores[test] = booster.predict(held_out)
        if (loss := -np.log(np.where(draw.t, scores, 1 - scores)).mean()) < best:
            best, best_step, best_scores = loss, step, scores
        if step >= best_step + patience:
            break
    return best_scores


def careful_log_loss(draw: Draw, folds: Folds) -> np.ndarray:
    """XGBoost with the careful settings."""
    params = CAREFUL_PARAMS | {"objective": "binary:logistic"}
    scores = np.empty(len(draw.t))
    for train, test in folds:
        booster = xgboost.train(params, xgboost.DMatrix(draw.X[train], draw.t[train]), CAREFUL_ROUNDS)
        scores[test] = booster.inplace_predict(draw.X[test])
    return scores


def plain_training(library: str, rule: str, draw: Draw, folds: Folds) -> np.ndarray:
    """The library's own ``train``, with nothing but the objective's `params` and `rounds`."""
    scores = np.empty(len(draw.t))
    for train, test in folds:
        X, t = draw.X[train], draw.t[train]
        if library == "XGBoost":
            objective: Any = gt.XGBoostObjective(rule)
            booster = xgboost.train(objective.params(t), xgboost.DMatrix(X, t), objective.rounds(t), obj=objective)
        else:
            objective = gt.LightGBMObjective(rule)
            booster = lightgbm.train(objective.params(t), lightgbm.Dataset(X, t), objective.rounds(t))
        scores[test] = objective.predict(booster, draw.X[test])
    return scores


def _cross_fit(model: Any, draw: Draw, folds: Folds) -> np.ndarray:
    return gt.cross_fit_propensity(draw.X, draw.t, model, folds, progress=False)


def _in_sample(draw: Draw, _: Folds) -> np.ndarray:
    everything = np.arange(len(draw.t))
    return plain_training("XGBoost", "mse", draw, [(everything, everything)])


_CLASSIFIERS = {"XGBoost": gt.TailoredXGBClassifier, "LightGBM": gt.TailoredLGBMClassifier}
_WAYS = list(itertools.product(("mse", "log"), _CLASSIFIERS))
#: Scores that never see the outcome.
SCORES: dict[str, Callable[[Draw, Folds], Any]] = {
    **dict(zip(TUNED_WAYS, (stopped_log_loss, careful_log_loss), strict=True)),
    **{f"plain {library}, {rule}": partial(plain_training, library, rule) for rule, library in _WAYS},
    **{f"cross-fitted {library}, {rule}": partial(_cross_fit, _CLASSIFIERS[library](rule)) for rule, library in _WAYS},
    "regression start alone": partial(_cross_fit, gt.TailoredLGBMClassifier(n_estimators=1, learning_rate=1e-9)),
    "plain XGBoost, mse, in sample": _in_sample,
    "true scores": lambda draw, _: draw.score,
}
#: `balance_scores`, on the scores of another arm.
BALANCED = {f"balanced, {rule}": f"cross-fitted LightGBM, {rule}" for rule in ("mse", "log")}
#: The keywords of `estimate_effect`.
ABLATED: dict[str, dict[str, Any]] = {
    "rule log": {"propensity_model": gt.TailoredLGBMClassifier("log")},
    "no regression start": {"propensity_model": gt.TailoredLGBMClassifier(regression_start=False)},
    "not recalibrated": {"recalibrate": False},
    "outcome by trees alone": {"outcome_model": lightgbm.LGBMRegressor(**CAREFUL, verbose=-1, n_jobs=1)},
    "outcome by ridge": {"outcome_model": ridge()},
}
ESTIMANDS: dict[str, dict[str, Any]] = {
    f"{estimand}, rule {rule}": {"estimand": estimand, "propensity_model": gt.TailoredLGBMClassifier(rule)}
    for estimand in ("att", "atc")
    for rule in ("mse", estimand)
}
ANALYSES = {"default": {}, **ABLATED, **ESTIMANDS}
PEERS: dict[str, dict[str, Any]] = {"DoubleML, stock": {}, "DoubleML, careful": CAREFUL}


def fit_doubleml(draw: Draw, folds: Folds, **settings: Any) -> Any:
    """DoubleML's IRM with LightGBM for every nuisance, and DoubleML's defaults otherwise."""
    settings |= {"verbose": -1, "random_state": 0}
    outcome = lightgbm.LGBMClassifier if np.isin(draw.y, (0, 1)).all() else lightgbm.LGBMRegressor
    data = doubleml.DoubleMLData.from_arrays(draw.X, draw.y, draw.t, force_all_x_finite="allow-nan")
    model = doubleml.DoubleMLIRM(
        data, outcome(**settings), lightgbm.LGBMClassifier(**settings), draw_sample_splitting=False
    )
    return model.set_sample_splitting(folds).fit()


class Contest:
    """Runs arms on one draw. Scores that several arms share are made once."""

    def __init__(self, draw: Draw, seed: int, folds: int = 5) -> None:
        self.draw, self.seed, self.folds = draw, seed, stratified_folds(draw, seed, folds)
        self.rows = Study(X=read_covariates(draw.X), t=draw.t, y=draw.y, w=np.ones(len(draw.t)))
        self._made: dict[str, tuple[Any, float]] = {}

    def _once(self, key: str, make: Callable[[], Any]) -> tuple[Any, float]:
        if key not in self._made:
            start = time.perf_counter()
            self._made[key] = make(), time.perf_counter() - start
        return self._made[key]

    def outcomes(self, model: Any) -> np.ndarray:
        backend, study = MemoryBackend.of(self.draw.X, self.rows.X, n_jobs=1), Blocks(self.rows)
        fitter = CrossFitter(backend, backend.assign_folds(study, self.folds, self.seed), self.seed)
        return cross_fit_outcomes(fitter, study, model).predictions.only()

    def _record(self, estimate: gt.Estimate) -> dict[str, Any]:
        error = estimate.estimate - self.draw.truth(estimate.estimand)
        return {"estimator": estimate.method, "error": error, "std_error": estimate.std_error}

    def run(self, name: str) -> list[dict[str, Any]]:
        """Return each estimator's error from the effect in the rows drawn."""
        run = self._analysis if name in ANALYSES else self._peer if name in PEERS else self._weighting
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            records, seconds = self._once(f"arm {name}", partial(run, name))
        return [record | {"seconds": seconds} for record in records]

    def _analysis(self, name: str) -> list[dict[str, Any]]:
        draw = self.draw
        result = gt.estimate_effect(draw.X, draw.t, draw.y, folds=self.folds, progress=False, **ANALYSES[name])
        shared = {"warned": bool(result.warnings), "overlap_warned": any("Poor overlap" in w for w in result.warnings)}
        return [self._record(e) | shared for e in (result.ipw, result.hajek, result.aipw, result.sample_effect)]

    def _peer(self, name: str) -> list[dict[str, Any]]:
        model = fit_doubleml(self.draw, self.folds, n_jobs=1, **PEERS[name])
        return [self._record(gt.Estimate(model.coef[0], model.se[0], "aipw", "ate"))]

    def _weighting(self, name: str) -> list[dict[str, Any]]:
        draw, source = self.draw, BALANCED.get(name, name)
        p = self._once(source, lambda: SCORES[source](draw, self.folds))[0]
        if p is None:
            return []
        if name in BALANCED:
            p = gt.balance_scores(draw.X, draw.t, p)
        balance = {"largest_smd": np.nanmax(np.abs(gt.diagnose(draw.X, draw.t, p).balance["smd_after"]))}
        return [self._record(estimator(draw.t, draw.y, p)) | balance for estimator in (gt.ipw, gt.hajek)]
