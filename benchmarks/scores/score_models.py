"""Ways to fit propensity scores to one sample, each judged by its exact errors in the sample's population."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import lightgbm
import numpy as np
import xgboost

import gbm_tailored as gt
from benchmarks.scores.populations import Population, Sample

STOCK_ROUNDS = 100
#: What a user who has tuned XGBoost by hand might settle on.
CAREFUL_PARAMS = {"max_depth": 4, "learning_rate": 0.05, "subsample": 0.8, "min_child_weight": 5}
CAREFUL_ROUNDS = 300
#: Early stopping compares every tenth round, on 10,000 rows of the population, until three in turn bring nothing.
_STRIDE = 10
_JUDGING_ROWS = 10_000
_PATIENCE = 3
_MOST_ROUNDS = 1000


@dataclass
class Case:
    """Each method trains on the `sample`, and returns scores for the rows of the `population`."""

    population: Population
    sample: Sample

    def errors(self, p: np.ndarray) -> dict[str, float]:
        return self.population.errors(np.asarray(p, float), len(self.sample.t))

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the positions and counts of the sample's distinct rows, which give XGBoost the same trees sooner."""
        if self.sample.drawn is None:
            return np.arange(len(self.sample.t)), None
        _, rows, counts = np.unique(2 * self.sample.drawn + self.sample.t, return_index=True, return_counts=True)
        return rows, counts

    def _matrix(self) -> xgboost.DMatrix:
        rows, counts = self._distinct
        return xgboost.QuantileDMatrix(self.sample.numbers[rows], self.sample.t[rows], weight=counts)

    def stopped_early(self, rule: str = "log") -> np.ndarray:
        """XGBoost at depth 3 and rate 0.1, for the rounds with the lowest expected loss in the population.

        Those are the rounds that cross-validation estimates. With "mse", the penalties are the objective's.
        """
        train, judged = self._matrix(), xgboost.DMatrix(self.population.numbers[:_JUDGING_ROWS])
        objective, params = None, {"objective": "binary:logistic"}
        if rule != "log":
            objective = gt.XGBoostObjective(rule)
            params = self._params(objective)
        booster = xgboost.Booster(params | {"max_depth": 3, "learning_rate": 0.1}, [train, judged])
        loss, e, losses = gt.get_rule(rule), self.population.e[:_JUDGING_ROWS], list[float]()
        for step in range(_MOST_ROUNDS):
            booster.update(train, step, objective)
            if (step + 1) % _STRIDE == 0:
                losses.append(loss.divergence(e, loss.inverse_link(booster.predict(judged, output_margin=True))).mean())
                if len(losses) > np.argmin(losses) + _PATIENCE:
                    break
        best = booster[: _STRIDE * (int(np.argmin(losses)) + 1)]
        return loss.inverse_link(best.inplace_predict(self.population.numbers, predict_type="margin"))

    def careful(self) -> np.ndarray:
        """Log-loss in XGBoost, with the careful settings. It samples rows, so repeated ones are not merged."""
        matrix = xgboost.QuantileDMatrix(self.sample.numbers, self.sample.t)
        booster = xgboost.train(CAREFUL_PARAMS | {"objective": "binary:logistic"}, matrix, CAREFUL_ROUNDS)
        return booster.inplace_predict(self.population.numbers)

    def stock(self, rule: str = "log") -> np.ndarray:
        """XGBoost with its own defaults, depth 6 among them, for 100 rounds."""
        objective = None if rule == "log" else gt.XGBoostObjective(rule)
        params = {"objective": "binary:logistic"} if objective is None else {"base_score": 0.0}
        booster = xgboost.train(params, self._matrix(), STOCK_ROUNDS, obj=objective)
        return gt.get_rule(rule).inverse_link(booster.inplace_predict(self.population.numbers, predict_type="margin"))

    @cached_property
    def pilot(self) -> gt.Pilot:
        return gt.fit_pilot(self.sample.X, self.sample.t)

    def _params(self, objective: Any) -> dict[str, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gt.SettingWarning)  # `is_warned` reports it.
            return objective.params(self.sample.t)

    def is_warned(self) -> bool:
        """Say whether `params` advises a pilot."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gt.XGBoostObjective().params(self.sample.t)
        return bool(caught)

    def trees(self, library: str, rule: str = "mse", pilot: Any = None) -> np.ndarray:
        """The library's own ``train``, with nothing but the objective's `params` and `rounds`."""
        X, t = self.sample.X, self.sample.t
        objective = (gt.XGBoostObjective if library == "XGBoost" else gt.LightGBMObjective)(rule, pilot=pilot)
        params, margins = self._params(objective), None if pilot is None else objective.margins(X)
        if library == "XGBoost":
            rows, counts = self._distinct
            layout = {"weight": counts, "base_margin": None if margins is None else margins[rows]}
            matrix = xgboost.QuantileDMatrix(X.take(rows, axis=0), t[rows], enable_categorical=True, **layout)
            booster = xgboost.train(params, matrix, objective.rounds(t), obj=objective)
        else:
            booster = lightgbm.train(params, lightgbm.Dataset(X, t, init_score=margins), objective.rounds(t))
        return objective.predict(booster, self.population.X)
