"""The methods that the accuracy benchmark compares. All of them share one draw and one set of folds."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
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
from gbm_tailored.cross_fitting.fitting import CrossFitter
from gbm_tailored.cross_fitting.memory import MemoryBackend
from gbm_tailored.diagnostics.overlap import POOR_OVERLAP_SHARE
from gbm_tailored.effect.options import Options
from gbm_tailored.effect.split import analyse_split
from gbm_tailored.inputs.covariates import learn
from gbm_tailored.study.blocks import Blocks
from gbm_tailored.study.records import FittedStudy, Study

from .draws import Draw

Folds = list[tuple[np.ndarray, np.ndarray]]
ESTIMATORS = ("ipw", "hajek", "aipw")
CAREFUL = {"max_depth": 3, "learning_rate": 0.05, "n_estimators": 150}


def ridge() -> Any:
    return make_pipeline(StandardScaler(), Ridge())


def stratified_folds(draw: Draw, seed: int, count: int = 5) -> Folds:
    return list(StratifiedKFold(count, shuffle=True, random_state=seed).split(draw.X, draw.t))


def tuned_log_loss(draw: Draw, folds: Folds, patience: int = 30, most: int = 1000) -> np.ndarray:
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


def _cross_fit(model: Any, draw: Draw, folds: Folds) -> np.ndarray:
    return gt.cross_fit_propensity(draw.X, draw.t, model, folds, progress=False)


def _stock_log_loss(draw: Draw, folds: Folds) -> np.ndarray:
    scores = np.empty(len(draw.t))
    for train, test in folds:
        model = xgboost.XGBClassifier().fit(draw.X[train], draw.t[train])
        scores[test] = gt.get_rule("log").inverse_link(model.predict(draw.X[test], output_margin=True))
    return scores


def _ours(**settings: Any) -> Callable[[Draw, Folds], np.ndarray]:
    return partial(_cross_fit, gt.TailoredLGBMClassifier(**settings))


_PLAIN: dict[str, Any] = {"fit_intercept": False, "scale_penalties": False, "booster_params": {"max_bin": 256}}
SCORES: dict[str, Callable[[Draw, Folds], Any]] = {
    **{rule: _ours(rule=rule) for rule in ("mse", "log", "att", "atc")},
    "xgboost": partial(_cross_fit, gt.TailoredXGBClassifier()),
    "paper": partial(_cross_fit, gt.TailoredXGBClassifier(n_estimators=90, learning_rate=0.1, max_depth=3, **_PLAIN)),
    "stock": _stock_log_loss,
    "tuned": tuned_log_loss,
    "true": lambda draw, _: draw.score,
    "stock penalties": _ours(scale_penalties=False),
    "no start": _ours(fit_intercept=False),
    "fixed rate": _ours(learning_rate=0.05),
    "XGBoost, stock penalties": partial(_cross_fit, gt.TailoredXGBClassifier(scale_penalties=False)),
}


@dataclass(frozen=True)
class Arm:
    scores: str
    outcome: str = "ridge"
    recalibrate: bool = False
    clip: float | None = None
    estimand: str = "ate"


_STEPS_OFF = ("stock penalties", "XGBoost, stock penalties", "no start", "fixed rate")
ABLATED = {
    **{f"ours, {name}": Arm(name, recalibrate=True) for name in _STEPS_OFF},
    **{f"ours, {name}, not recalibrated": Arm(name) for name in _STEPS_OFF},
}
ARMS = {
    "default": Arm("mse", "default", True),
    "default, XGBoost": Arm("xgboost", "default", True),
    "default, rule log": Arm("log", "default", True),
    "default, not recalibrated": Arm("mse", "default"),
    "ours, LightGBM": Arm("mse", recalibrate=True),
    "ours, XGBoost": Arm("xgboost", recalibrate=True),
    "ours, rule log": Arm("log", recalibrate=True),
    "ours, not recalibrated": Arm("mse"),
    "ours, rule log, not recalibrated": Arm("log"),
    "paper's recipe": Arm("paper"),
    "stock log-loss": Arm("stock"),
    "tuned log-loss": Arm("tuned"),
    "tuned log-loss, clipped": Arm("tuned", clip=0.01),
    "tuned log-loss, recalibrated": Arm("tuned", recalibrate=True),
    "true scores": Arm("true"),
    **ABLATED,
    **{
        f"{estimand}, rule {rule}, {outcome}": Arm(rule, outcome, True, estimand=estimand)
        for estimand in ("att", "atc")
        for rule in ("mse", estimand, "log")
        for outcome in ("ridge", "default")
    },
}


def fit_doubleml(draw: Draw, folds: Folds, **settings: Any) -> Any:
    """DoubleML's IRM with LightGBM for every nuisance, and DoubleML's defaults otherwise."""
    settings |= {"verbose": -1, "random_state": 0}
    outcome = lightgbm.LGBMClassifier if np.isin(draw.y, (0, 1)).all() else lightgbm.LGBMRegressor
    data = doubleml.DoubleMLData.from_arrays(draw.X, draw.y, draw.t)
    model = doubleml.DoubleMLIRM(
        data, outcome(**settings), lightgbm.LGBMClassifier(**settings), draw_sample_splitting=False
    )
    return model.set_sample_splitting(folds).fit()


class Contest:
    """Runs arms on one draw. A prediction that several arms share is made once, and its time charged to each."""

    def __init__(self, draw: Draw, seed: int, folds: int = 5) -> None:
        self.draw, self.seed, self.folds = draw, seed, stratified_folds(draw, seed, folds)
        self.rows = Study(X=learn(draw.X), t=draw.t, y=draw.y, w=np.ones(len(draw.t)))
        self._made: dict[str, tuple[Any, float]] = {}

    def _once(self, key: str, make: Callable[[], Any]) -> tuple[Any, float]:
        if key not in self._made:
            start = time.perf_counter()
            self._made[key] = make(), time.perf_counter() - start
        return self._made[key]

    def outcomes(self, model: Any) -> np.ndarray:
        backend, study = MemoryBackend(self.draw.X, self.rows.X.schema, n_jobs=1), Blocks(self.rows)
        fitter = CrossFitter(backend, backend.deal(study, self.folds, self.seed), self.seed)
        return fitter.outcomes(study, model).predictions.only()

    def _record(self, estimator: str, value: float, std_error: float, estimand: str = "ate") -> dict[str, Any]:
        return {"estimator": estimator, "error": value - self.draw.truth(estimand), "std_error": std_error}

    def _records(self, result: gt.EffectResult, seconds: float) -> list[dict[str, Any]]:
        shared = {"seconds": seconds, "warned": bool(result.warnings)}
        estimates = [getattr(result, name) for name in ESTIMATORS]
        return [self._record(e.method, e.estimate, e.std_error, e.estimand) | shared for e in estimates]

    def run(self, name: str) -> list[dict[str, Any]]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self._composed(ARMS[name]) if name in ARMS else self._whole(name)

    def _whole(self, name: str) -> list[dict[str, Any]]:
        draw = self.draw
        if name == "ours, 3 repeats":
            call = partial(gt.estimate_effect, draw.X, draw.t, draw.y, None, ridge(), 5, self.seed, repeats=3)
            return self._records(*self._once(name, call))
        settings = {"DoubleML, stock": {}, "DoubleML, careful": CAREFUL}[name]
        model, seconds = self._once(name, lambda: fit_doubleml(draw, self.folds, n_jobs=1, **settings))
        return [self._record("aipw", model.coef[0], model.se[0]) | {"seconds": seconds, "warned": False}]

    def _composed(self, arm: Arm) -> list[dict[str, Any]]:
        """Take the steps of `estimate_effect` on shared predictions; a test shows that the results are equal."""
        p, score_time = self._once(arm.scores, lambda: SCORES[arm.scores](self.draw, self.folds))
        if p is None:
            return []
        model = ridge() if arm.outcome == "ridge" else None
        (mu0, mu1), outcome_time = self._once(arm.outcome, lambda: self.outcomes(model))
        start, options = time.perf_counter(), Options(arm.estimand, arm.recalibrate, arm.clip)
        split = analyse_split(Blocks(FittedStudy(**self.rows.parts(), p=p, mu0=mu0, mu1=mu1)), options)
        shared = {"seconds": score_time + outcome_time + time.perf_counter() - start}
        shared["warned"] = split.scarce_share > POOR_OVERLAP_SHARE
        estimates = [split.estimates[name] for name in ESTIMATORS]
        return [self._record(e.method, e.estimate, e.std_error, e.estimand) | shared for e in estimates]
