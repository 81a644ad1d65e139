"""What the XGBoost and LightGBM classifiers share: their settings, the start, and saving."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from joblib import effective_n_jobs
from scipy.optimize import brentq
from sklearn.utils.validation import check_is_fitted

from ..._core.inputs.arms import Arms
from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.validation import check_between, check_choice, check_count
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ...plugin.objectives.base import Objective
from ...plugin.objectives.errors import explained
from ...plugin.objectives.settings import ROUNDS, beyond_chance, bin_count
from ...plugin.pilot.margins import pilot_margins
from ...plugin.pilot.model import Pilot, fit_pilot_terms
from ...plugin.pilot.terms.model import TermModel
from ...plugin.rules import Rule
from . import storage
from .base import TailoredClassifier, draw_seed
from .booster_params import Params, Vocabulary, read_booster_params
from .merged_rows import canonical_rows

#: Weights whose mean is further than this factor from 1 are rescaled, since the boosters have fixed tolerances.
_ORDINARY_WEIGHTS = 100


def thread_count(n_jobs: int | None, cells: int) -> int:
    """Return the boosters' thread parameter. On small tables threads cost more than they save."""
    if n_jobs is None:
        return 1 if cells < 500_000 else 0
    if not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}")
    return int(effective_n_jobs(n_jobs))


def base_rate_shift(excess: Callable[[float], float], scale: float) -> float:
    """Return the change of margin at which `excess`, the weighted sum of ``p - t``, is zero."""
    width = 1e-3 * scale
    while excess(-width) > 0 or excess(width) < 0:
        width *= 8
    return float(brentq(excess, -width, width, xtol=1e-9 * scale, rtol=1e-6))


@dataclass(frozen=True)
class TreeJob:
    """Trees to be grown on an objective, from its pilot or from the margin `start`."""

    objective: Objective
    params: Params
    rounds: int
    start: float

    @property
    def rule(self) -> Rule:
        return self.objective.rule

    @property
    def until_flat(self) -> bool:
        """Whether to stop at the first tree that has no split."""
        return self.objective.pilot is not None

    def starts(self, values: Any) -> np.ndarray:
        if (pilot := self.objective.pilot) is None:
            return np.full(values.shape[0], self.start)
        return self.objective.margins(Covariates(values, pilot.schema))


@dataclass(frozen=True, eq=False)
class Margins:
    """Training rows with their raw margins `z`."""

    t: np.ndarray
    w: np.ndarray
    z: np.ndarray


#: Grows a job's trees where the rows live. It returns the booster, and a call for the margins of those rows.
Grower = Callable[[TreeJob, Blocks[Design]], tuple[Any, Callable[[], Blocks[Margins]]]]


class _Loader:
    """`load_model` builds a new model when called on the class, and fills the model that it is called on."""

    def __get__(self, instance: Any, owner: type) -> Callable[[str | os.PathLike[str]], Any]:
        return partial(storage.load, owner() if instance is None else instance)


class BoostedClassifier(TailoredClassifier):
    """Boosted trees on a scoring rule, with settings scaled to its Hessian and to the data.

    Parameters
    ----------
    rule : str or Rule
    n_estimators : int
        The number of rounds. There is no early stopping: held-out loss stops too soon for effect estimation.
    learning_rate, max_depth : optional
        By default they come from the objective's ``params``.
    n_jobs : int, optional
        Threads. By default one on small tables, and all on large ones.
    random_state : int, optional
        Matters only with sampling parameters such as ``subsample``, and for the bins of very large tables.
    booster_params : dict, optional
        Any other parameter of the booster, under any of its spellings. It overrides the defaults. One that would have
        no effect gives a `SettingWarning`.
    fit_intercept : bool
        Start at the base rate, and after training shift the margins so that the scores average to it.
    scale_penalties : bool
        False leaves the booster's stock penalties, which are meant for log-loss.
    regression_start : "auto" or bool
        Start each row from the pilot of `fit_pilot`, and grow trees only while they find more. The scores are better,
        above all with a rare arm, but `booster_` then holds just the trees' part of the margins. "auto" is on within
        `cross_fit_propensity` and `estimate_effect`, and off in `fit`.

    Attributes
    ----------
    booster_ : the native booster, whose raw margins include `start_`
    start_ : float
    regression_ : the pilot's regression, or None
    rule_, classes_, n_features_in_, feature_names_in_, feature_importances_
    """

    _objective_type: ClassVar[Any]
    #: The classifier's name in a saved file.
    _library: ClassVar[str]
    booster_: Any
    start_: float
    # The values for a pickle that was made before these existed.
    regression_start: bool | str = "auto"
    regression_: TermModel | None = None

    def __init__(
        self,
        rule: str | Rule = "mse",
        *,
        n_estimators: int = ROUNDS,
        learning_rate: float | None = None,
        max_depth: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        booster_params: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        scale_penalties: bool = True,
        regression_start: bool | str = "auto",
    ) -> None:
        self.rule = rule
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.max_depth = max_depth
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.booster_params = booster_params
        self.fit_intercept = fit_intercept
        self.scale_penalties = scale_penalties
        self.regression_start = regression_start

    def _settings(self, objective: Objective, arms: Arms, cells: int, schema: Schema) -> TreeJob:
        """Validate the arguments, and merge them with the defaults."""
        check_choice(self.fit_intercept, (True, False), "fit_intercept")
        check_choice(self.scale_penalties, (True, False), "scale_penalties")
        vocabulary, rounds = self._vocabulary(), check_count(self.n_estimators, "n_estimators")
        given = read_booster_params(self.booster_params, vocabulary, self.get_params(deep=False))
        rounds = check_count(given.pop("num_iterations", rounds), "n_estimators")  # LightGBM has other spellings.

        recipe = objective._recipe(arms)
        if (rate := given.get("learning_rate", self.learning_rate)) is not None:
            rate = check_between(float(rate) if isinstance(rate, str) and given else rate, 0, np.inf, "learning_rate")
            recipe = replace(recipe, learning_rate=rate, max_step=recipe.max_step * recipe.learning_rate / rate)
        if self.max_depth is not None:
            recipe = replace(recipe, depth=check_count(self.max_depth, "max_depth"))
        if objective.pilot is not None:
            recipe = beyond_chance(recipe, arms, schema.width)
        if not self.fit_intercept:
            recipe = replace(recipe, start=0.0)

        defaults = objective._params(recipe) | (objective._penalties(recipe) if self.scale_penalties else {})
        defaults |= {"max_bin": bin_count(arms.total / arms.unit), "nthread": thread_count(self.n_jobs, cells)}
        defaults["seed"] = 0 if self.random_state is None else draw_seed(self.random_state)
        depth_is_given = self.max_depth is not None or "max_depth" in given
        return TreeJob(objective, self._merge(defaults, given, depth_is_given, schema), rounds, recipe.start)

    def _fit_design(self, rule: Rule, design: Design, cross_fitting: bool) -> None:
        arms, cells = Arms.of(design.t, design.w), design.X.values.size
        if not 1 / _ORDINARY_WEIGHTS < arms.unit < _ORDINARY_WEIGHTS:
            design = replace(design, w=design.w / arms.unit)
            arms = Arms.of(design.t, design.w)
        if not self._starts_from_regression(cross_fitting):
            data, t, w = canonical_rows(design.X, design.t, design.w)
            design = Design(X=data, t=t, w=w)
        elif not design.w.all():
            design = design.take(np.flatnonzero(design.w))
            design = replace(design, X=Covariates(design.X.values, design.X.schema))  # These rows get their own bins.
        self._boost(rule, Blocks(design), design.X.schema, arms, cells, self._grow_here, cross_fitting)

    def _starts_from_regression(self, cross_fitting: bool) -> bool:
        check_choice(self.regression_start, ("auto", True, False), "regression_start")
        return bool(cross_fitting and self.fit_intercept if self.regression_start == "auto" else self.regression_start)

    def _boost(
        self,
        rule: Rule,
        design: Blocks[Design],
        schema: Schema,
        arms: Arms,
        cells: int,
        grow: Grower,
        cross_fitting: bool,
    ) -> None:
        """Fit to rows in memory or on a cluster."""
        regression = None
        if self._starts_from_regression(cross_fitting):
            terms = fit_pilot_terms(design, schema, rule, arms, {})
            unit = self._objective_type(rule)._recipe(arms).gain_unit  # Importances add its gains to the trees'.
            regression = replace(terms, gains=[unit * gain for gain in terms.gains])
        objective = self._objective_type(rule, pilot=regression and Pilot(regression, schema))
        job = self._settings(objective, arms, cells, schema)
        with explained("train" + (f" with booster_params={self.booster_params}" if self.booster_params else "")):
            booster, margins = grow(job, design)
        start = job.start
        if self.fit_intercept and regression is None:
            stored = margins()

            def excess(shift: float) -> float:
                return stored.sum(lambda rows: rows.w @ (rule.inverse_link(rows.z + shift) - rows.t))

            start += base_rate_shift(excess, float(rule.weight(0.5)))
        self.booster_, self.start_, self.regression_ = booster, start, regression
        self._set_start(start)

    def _margins(self, data: Covariates) -> np.ndarray:
        with explained("predict"):
            trees = self._booster_margins(data)
        if self.regression_ is None:
            return trees
        return trees + pilot_margins(Pilot(self.regression_, self.schema_), self.rule_, data)

    def _grow_here(self, job: TreeJob, design: Blocks[Design]) -> tuple[Any, Callable[[], Blocks[Margins]]]:
        rows = design.only()
        booster, z = self._train(job, rows.X, rows.t, None if (rows.w == 1).all() else rows.w)
        return booster, lambda: Blocks(Margins(rows.t, rows.w, z))

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the total gain."""
        check_is_fitted(self, "rule_")
        gains = self._gains() + (0 if self.regression_ is None else np.array(self.regression_.gains))
        return gains / gains.sum() if gains.any() else gains

    def save_model(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one JSON file, atomically. `load_model` reads it back."""
        check_is_fitted(self, "rule_")
        storage.save(self, path)

    load_model = _Loader()

    def _vocabulary(self) -> Vocabulary:
        raise NotImplementedError

    def _merge(self, defaults: Params, given: Params, depth_is_given: bool, schema: Schema) -> Params:
        """Return the parameters for training. `given` uses main names."""
        raise NotImplementedError

    def _train(self, job: TreeJob, data: Covariates, t: np.ndarray, w: Any) -> tuple[Any, np.ndarray]:
        """Return the booster and its margins on the training rows."""
        raise NotImplementedError

    def _set_start(self, start: float) -> None:
        raise NotImplementedError

    def _booster_margins(self, data: Covariates) -> np.ndarray:
        raise NotImplementedError

    def _gains(self) -> np.ndarray:
        raise NotImplementedError
