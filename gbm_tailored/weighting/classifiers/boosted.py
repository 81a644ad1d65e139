"""What the XGBoost and LightGBM classifiers share: their arguments, the start, and the steps of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._core.inputs.arms import Arms
from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.validation import check_between, check_choice, check_count
from ..._core.interrupts import held_interrupts
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.types import FilePath, Seed
from ..._core.warnings import SettingWarning, warn
from ...plugin.boosters import explained
from ...plugin.objectives.base import Objective
from ...plugin.objectives.settings import ROUNDS, Recipe, beyond_chance, bin_count, plain_trees_lose
from ...plugin.pilot.margins import pilot_margins
from ...plugin.pilot.model import Pilot, fit_pilot_terms, read_signs
from ...plugin.pilot.terms.model import TermModel
from ...plugin.rules import Rule, get_rule
from . import storage
from .base import TailoredClassifier, canonical_rows, draw_seed
from .evaluation import EvalMetric, History, Monitor
from .penalties import UserSettings, judge_user_penalties
from .settings import (
    STOCK_ARGUMENTS,
    Params,
    Vocabulary,
    read_booster_params,
    read_depth,
    read_stock_arguments,
    warn_of,
)
from .training import Booster, Grower, Margins, Trainer, TreeJob, shift_to_base_rate, thread_count, train

#: Weights whose mean is further than this factor from 1 are rescaled, since the boosters have fixed tolerances.
_ORDINARY_WEIGHTS = 100
#: Under these, a tree may have no split merely because it was not shown the right column.
_COLUMN_SHARES = (
    "colsample_bytree",
    "colsample_bylevel",
    "colsample_bynode",
    "feature_fraction",
    "feature_fraction_bynode",
)

#: Makes one library's trainer for a job, its training rows, and its validation sets by name.
TrainerType = Callable[[TreeJob, Design, dict[str, Design]], Trainer]


class _Loader:
    """`load_model` builds a new model when called on the class, and fills the model that it is called on."""

    def __get__(self, instance: BoostedClassifier | None, owner: type) -> Callable[[FilePath], Any]:
        classifier = owner() if instance is None else instance
        return partial(storage.load, classifier)


class BoostedClassifier(TailoredClassifier):
    """Boosted trees on a scoring rule. `TailoredXGBClassifier` documents the arguments and the attributes."""

    _objective_type: ClassVar[Any]
    _trainer_type: ClassVar[type]
    #: The classifier's name in a saved file.
    _library: ClassVar[str]

    booster_: Booster
    start_: float
    evals_result_: History
    # The values for a pickle that was made before these existed.
    subsample: float | None = None
    colsample_bytree: float | None = None
    min_child_weight: float | None = None
    reg_lambda: float | None = None
    reg_alpha: float | None = None
    early_stopping_rounds: int | None = None
    eval_metric: EvalMetric | None = None
    regression_start: bool | str = "auto"
    regression_: TermModel | None = None

    def __init__(
        self,
        rule: str | Rule = "mse",
        *,
        n_estimators: int = ROUNDS,
        learning_rate: float | None = None,
        max_depth: int | None = None,
        subsample: float | None = None,
        colsample_bytree: float | None = None,
        min_child_weight: float | None = None,
        reg_lambda: float | None = None,
        reg_alpha: float | None = None,
        early_stopping_rounds: int | None = None,
        eval_metric: EvalMetric | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        booster_params: Params | None = None,
        fit_intercept: bool = True,
        scale_penalties: bool = True,
        regression_start: bool | str = "auto",
        decision_scale: str = "margin",
    ) -> None:
        self.rule = rule
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.max_depth = max_depth
        self.subsample = subsample
        self.colsample_bytree = colsample_bytree
        self.min_child_weight = min_child_weight
        self.reg_lambda = reg_lambda
        self.reg_alpha = reg_alpha
        self.early_stopping_rounds = early_stopping_rounds
        self.eval_metric = eval_metric
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.booster_params = booster_params
        self.fit_intercept = fit_intercept
        self.scale_penalties = scale_penalties
        self.regression_start = regression_start
        self.decision_scale = decision_scale

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the total gain, in the trees and in any pilot."""
        check_is_fitted(self, "rule_")
        gains = self._gains()
        if self.regression_ is not None:
            gains = gains + np.array(self.regression_.gains)
        return gains / gains.sum() if gains.any() else gains

    def save_model(self, path: FilePath) -> None:
        """Write the fitted model to one JSON file, atomically. `load_model` reads it back."""
        check_is_fitted(self, "rule_")
        storage.save(self, path)

    load_model = _Loader()

    def _margins(self, data: Covariates) -> np.ndarray:
        with explained("predict"):
            trees = self._booster_margins(data)
        if self.regression_ is None:
            return trees
        pilot = Pilot(self.regression_, self.schema_)
        return trees + pilot_margins(pilot, self.rule_, data)

    # Fitting, from the outside in.

    def _fit_watched(self, design: Design, classes: np.ndarray, monitor: Monitor | None, trainer: TrainerType) -> None:
        """Do the work of `fit`, once its arguments are read."""
        rule = get_rule(self.rule)
        self._fit_in_memory(rule, design, monitor, trainer, cross_fitting=False)
        self._remember(rule, design.X.schema, classes)
        if monitor is not None:
            self.evals_result_ = monitor.history
            self._remember_best(monitor)

    def _fit_design(self, rule: Rule, design: Design, cross_fitting: bool) -> None:
        self._fit_in_memory(rule, design, None, self._trainer_type, cross_fitting)

    def _fit_in_memory(
        self, rule: Rule, design: Design, monitor: Monitor | None, trainer: TrainerType, cross_fitting: bool
    ) -> None:
        """Put the rows in the form that suits the boosters, and fit to them."""
        cells = design.X.values.size
        arms = Arms.of(design.t, design.w)
        if not 1 / _ORDINARY_WEIGHTS < arms.unit < _ORDINARY_WEIGHTS:
            design = replace(design, w=design.w / arms.unit)
            arms = Arms.of(design.t, design.w)

        if not self._starts_from_regression(cross_fitting):
            data, t, w = canonical_rows(design.X, design.t, design.w)
            design = Design(X=data, t=t, w=w)
            if monitor is not None and self.fit_intercept:
                monitor.shifted_to = design
        elif not design.w.all():
            design = design.take(np.flatnonzero(design.w))
            with_own_bins = Covariates(design.X.values, design.X.schema)
            design = replace(design, X=with_own_bins)

        grow = partial(_grow_in_memory, trainer, monitor)
        self._boost(rule, Blocks(design), design.X.schema, arms, cells, grow, cross_fitting, monitor)

    def _starts_from_regression(self, cross_fitting: bool) -> bool:
        check_choice(self.regression_start, ("auto", True, False), "regression_start")
        if self.regression_start == "auto":
            return bool(cross_fitting and self.fit_intercept)
        return bool(self.regression_start)

    def _boost(
        self,
        rule: Rule,
        design: Blocks[Design],
        schema: Schema,
        arms: Arms,
        cells: int,
        grow: Grower,
        cross_fitting: bool,
        monitor: Monitor | None = None,
    ) -> None:
        """Fit any pilot, the trees and the start, to rows in memory or on a cluster."""
        if self.early_stopping_rounds is not None and not (monitor and monitor.sets):
            remedy = "cross-fitting has none, so leave it out" if cross_fitting else "pass fit an eval_set"
            raise ValueError(f"early_stopping_rounds needs a validation set: {remedy}")
        given = self._given_params(rule, arms)

        pilot = None
        if self._starts_from_regression(cross_fitting):
            pilot = self._fit_pilot(rule, design, schema, arms, given)
        elif self.regression_start == "auto" and not cross_fitting and plain_trees_lose(rule, arms):
            warn([self._advise_pilot(arms)])

        job = self._job(self._objective_type(rule, pilot=pilot), given, arms, cells, schema)
        self._warn_of_penalties(job, arms, given)
        action = f"train with booster_params={self.booster_params}" if self.booster_params else "train"
        with explained(action):
            booster, training_margins = grow(job, design)

        start = job.start
        if self.fit_intercept and pilot is None:
            start += shift_to_base_rate(rule, training_margins())
        self.booster_ = booster
        self.start_ = start
        self.regression_ = None if pilot is None else pilot.terms
        self._set_start(rule, start)
        self._forget_evaluation()

    def _advise_pilot(self, arms: Arms) -> Warning:
        return SettingWarning(
            f"With {arms.rate:.1%} of {arms.total / arms.unit:,.0f} rows treated, plain trees tend to give worse "
            f"weights than tuned log-loss. Start them from a pilot: {type(self).__name__}(regression_start=True). "
            "To keep plain trees without this warning, pass regression_start=False."
        )

    def _fit_pilot(self, rule: Rule, design: Blocks[Design], schema: Schema, arms: Arms, given: Params) -> Pilot:
        """Return a pilot that keeps the trees' monotone constraints, and whose gains are in their units."""
        signs = read_signs(given.get("monotone_constraints"), schema)
        numeric_signs = {column: sign for column, sign in signs.items() if column not in schema.categories}
        if given.get("interaction_constraints"):
            warn_of("interaction_constraints", "holds for the trees and not for their pilot; see regression_start")
        terms = fit_pilot_terms(design, schema, rule, arms, numeric_signs)

        unit = self._objective_type(rule)._recipe(arms).gain_unit
        gains = [unit * gain for gain in terms.gains]
        return Pilot(replace(terms, gains=gains), schema)

    def _forget_evaluation(self) -> None:
        self.evals_result_ = {}
        self.__dict__.pop("best_iteration_", None)
        self.__dict__.pop("best_score_", None)

    # The booster's parameters.

    def _given_params(self, rule: Rule, arms: Arms) -> Params:
        """Return the stock arguments in the rule's units, overridden by `booster_params`, all under main names."""
        vocabulary = self._vocabulary()
        arguments = self.get_params(deep=False)
        stock = vocabulary.in_main_names(read_stock_arguments(arguments, rule, arms.rate))
        return stock | read_booster_params(self.booster_params, vocabulary, arguments)

    def _warn_of_penalties(self, job: TreeJob, arms: Arms, given: Params) -> None:
        """Warn if a penalty or a learning rate that the user gave holds the trees back."""
        arguments = {name: getattr(self, name) for name in ("learning_rate", *STOCK_ARGUMENTS)}
        user = UserSettings(self._vocabulary(), arguments, self.booster_params or {}, given)
        warn(judge_user_penalties(user, job, arms))

    def _job(self, objective: Objective, given: Params, arms: Arms, cells: int, schema: Schema) -> TreeJob:
        """Return the trees to grow: our default parameters, overridden by the `given` ones."""
        check_choice(self.fit_intercept, (True, False), "fit_intercept")
        check_choice(self.scale_penalties, (True, False), "scale_penalties")
        given = dict(given)
        rounds = check_count(self.n_estimators, "n_estimators")
        rounds = check_count(given.pop("num_iterations", rounds), "n_estimators")  # LightGBM has other spellings.

        recipe = self._recipe(objective, given, arms, schema)
        defaults = objective._params(recipe)
        if self.scale_penalties:
            defaults = defaults | objective._penalties(recipe)
        defaults["max_bin"] = bin_count(arms.total / arms.unit)
        defaults["nthread"] = thread_count(self.n_jobs, cells)
        defaults["seed"] = 0 if self.random_state is None else draw_seed(self.random_state)

        depth_is_given = self.max_depth is not None or "max_depth" in given
        params = self._merge(defaults, given, depth_is_given, schema)
        samples_columns = any(given.get(name, 1) != 1 for name in _COLUMN_SHARES)
        until_flat = objective.pilot is not None and not samples_columns
        return TreeJob(objective, params, rounds, recipe.start, until_flat)

    def _recipe(self, objective: Objective, given: Params, arms: Arms, schema: Schema) -> Recipe:
        """Return the objective's default settings, adjusted to the arguments on which other settings depend."""
        recipe = objective._recipe(arms)
        rate = given.get("learning_rate", self.learning_rate)
        if "learning_rate" in given and isinstance(rate, str):  # The boosters take numbers as text.
            rate = float(rate)
        if rate is not None:
            rate = check_between(rate, 0, np.inf, "learning_rate")
            same_longest_step = recipe.max_step * recipe.learning_rate / rate
            recipe = replace(recipe, learning_rate=rate, max_step=same_longest_step)
        if self.max_depth is not None:
            recipe = replace(recipe, depth=read_depth(self.max_depth))
        if objective.pilot is not None:
            recipe = beyond_chance(recipe, arms, schema.width)
        if not self.fit_intercept:
            recipe = replace(recipe, start=0.0)
        return recipe

    def _patience(self) -> int | None:
        if self.early_stopping_rounds is None:
            return None
        return check_count(self.early_stopping_rounds, "early_stopping_rounds")

    # What each library supplies.

    def _vocabulary(self) -> Vocabulary:
        raise NotImplementedError

    def _merge(self, defaults: Params, given: Params, depth_is_given: bool, schema: Schema) -> Params:
        """Return the parameters for training. `given` uses main names."""
        raise NotImplementedError

    def _remember_best(self, monitor: Monitor) -> None:
        """Set `best_iteration_` and `best_score_` as the stock wrapper would."""
        raise NotImplementedError

    def _set_start(self, rule: Rule, start: float) -> None:
        """Make the raw margins of `booster_` include `start`."""
        raise NotImplementedError

    def _booster_margins(self, data: Covariates) -> np.ndarray:
        raise NotImplementedError

    def _gains(self) -> np.ndarray:
        """Return each column's total gain in the trees."""
        raise NotImplementedError

    def _booster_text(self) -> str:
        """Return `booster_` in its library's own format."""
        raise NotImplementedError

    def _restore(self, text: str, start: float) -> None:
        """Set `booster_` from `_booster_text`."""
        raise NotImplementedError


def _grow_in_memory(
    make_trainer: TrainerType, monitor: Monitor | None, job: TreeJob, design: Blocks[Design]
) -> tuple[Booster, Callable[[], Blocks[Margins]]]:
    """Grow a job's trees in this process. Given its first two arguments, this is a `Grower`."""
    rows = design.only()
    with held_interrupts() as release_interrupt:
        trainer = make_trainer(job, rows, {} if monitor is None else monitor.sets)
        booster, z = train(trainer, job, monitor, release_interrupt)
    return booster, lambda: Blocks(Margins(rows.t, rows.w, z))
