"""Validate a call's options, once for every entry point, and read its table under them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.request import Request
from ..._core.inputs.validation import ESTIMANDS, check_between, check_choice, check_count, check_scores_for
from ..._core.types import Classifier, Regressor, TableLike
from ...weighting.classifiers.base import draw_seed
from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.classifiers.lgbm import TailoredLGBMClassifier
from ...weighting.cross_fitting.folds import FoldPlan, FoldsLike
from ...weighting.cross_fitting.other_models import check_model
from ...weighting.reading import Reading, read_table
from .arguments import Arguments

#: Below this, 1 minus a bound is 1.
_LEAST_BOUND = 1e-15


def default_rule(estimand: str) -> str:
    """Return the scoring rule for an estimand's default scores. Overlap weights are bounded, and suit log-loss."""
    return {"ate": "mse", "att": "att", "atc": "atc", "ato": "log"}[estimand]


def _on_one_line(model: object) -> str:
    return " ".join(repr(model).split())


@dataclass(frozen=True)
class Options:
    """The validated options of an analysis."""

    estimand: str = "ate"
    recalibrate: bool = False
    balance: bool = False
    clip: float | None = None
    trim: float | None = None
    #: None where the scores are known.
    propensity_model: Classifier | None = None
    #: None stands for the default model.
    outcome_model: Regressor | None = None
    #: Models who has an outcome, where missing ones are to be weighted for.
    response_model: Classifier | None = None
    folds: FoldsLike = 5
    repeats: int = 1
    seed: int = 0
    progress: bool = False
    n_jobs: int | None = None
    #: The back end's default classifier.
    booster: type[BoostedClassifier] = TailoredLGBMClassifier

    @property
    def fold_plan(self) -> FoldPlan:
        """How the rows are to be split."""
        return FoldPlan(self.folds, self.repeats, self.seed)

    @property
    def score_source(self) -> str:
        """Where the scores come from, as text."""
        return "known" if self.propensity_model is None else _on_one_line(self.propensity_model)

    def describe(self) -> dict[str, str]:
        """Return the settings that repeat the analysis, as text."""
        settings = {
            "estimand": self.estimand,
            "propensity_model": self.score_source,
            "outcome_model": "default" if self.outcome_model is None else _on_one_line(self.outcome_model),
            "folds": self.folds if self.fold_plan.is_number else f"given, as a {type(self.folds).__name__}",
            "repeats": self.repeats,
            "random_state": self.seed,
            "recalibrate": self.recalibrate,
            "balance": self.balance,
            "clip": self.clip,
            "trim": self.trim,
            "missing_outcome": "error" if self.response_model is None else "weight",
        }
        return {name: str(value) for name, value in settings.items()}

    def check_scores(self, values: ArrayLike, name: str) -> np.ndarray:
        """Return scores as a vector, after requiring that they give the estimand finite weights."""
        return check_scores_for(self.estimand, values, name, bounded=bool(self.clip or self.trim))


def _check_bound(bound: float | None, name: str) -> float | None:
    return None if bound is None else check_between(bound, _LEAST_BOUND, 0.5, name)


def _check_score_model(arguments: Arguments, booster: type[BoostedClassifier]) -> Classifier | None:
    """Return the model of the treatment: the user's, the default, or None for known scores."""
    model = arguments["propensity_model"]
    if arguments["propensity"] is not None:
        if model is not None:
            raise ValueError("give known scores in propensity, or a propensity_model, not both")
        return None
    if model is None:
        return booster(default_rule(arguments["estimand"]), n_jobs=arguments["n_jobs"])
    check_model(model, "propensity_model", "predict_proba")
    return model


def check_options(arguments: Arguments, booster: type[BoostedClassifier]) -> Options:
    """Validate a call's options. `booster` is the back end's default classifier."""
    check_choice(arguments["estimand"], ESTIMANDS, "estimand")
    check_choice(arguments["recalibrate"], ("auto", True, False), "recalibrate")
    check_choice(arguments["balance"], (True, False), "balance")
    check_choice(arguments["missing_outcome"], ("error", "weight"), "missing_outcome")
    if arguments["clip"] is not None and arguments["trim"] is not None:
        raise ValueError("give clip or trim, not both")
    propensity_model = _check_score_model(arguments, booster)
    if arguments["outcome_model"] is not None:
        check_model(arguments["outcome_model"], "outcome_model", "predict")
    repeats = check_count(arguments["repeats"], "repeats")
    if repeats > 1 and not isinstance(arguments["folds"], (int, np.integer)):
        raise ValueError("repeats above 1 needs folds to be a number, so that each repeat can draw its own")

    recalibrate = arguments["recalibrate"]
    if recalibrate == "auto":
        recalibrate = isinstance(propensity_model, BoostedClassifier)
    response_model = None
    if arguments["missing_outcome"] == "weight":
        # Observed rows are weighted by 1/p alone, as the treated are under the ATC.
        response_model = booster("atc", n_jobs=arguments["n_jobs"])
    return Options(
        estimand=arguments["estimand"],
        recalibrate=bool(recalibrate),
        balance=bool(arguments["balance"]),
        clip=_check_bound(arguments["clip"], "clip"),
        trim=_check_bound(arguments["trim"], "trim"),
        propensity_model=propensity_model,
        outcome_model=arguments["outcome_model"],
        response_model=response_model,
        folds=arguments["folds"],
        repeats=int(repeats),
        seed=draw_seed(arguments["random_state"]),
        progress=arguments["progress"],
        n_jobs=arguments["n_jobs"],
        booster=booster,
    )


def request_fields(arguments: Arguments) -> dict[str, Any]:
    """Return those of a call's options that say how its table is to be read."""
    names = {field.name for field in fields(Request)}
    return {name: value for name, value in arguments.items() if name in names}


class Source(Protocol):
    """A user's table, in memory or on a cluster. It is all in which an entry point differs from its twin."""

    @property
    def booster(self) -> type[BoostedClassifier]:
        """The default classifier."""

    def read(self, request: Request, options: Options) -> Reading:
        """Return the validated study."""


@dataclass(frozen=True)
class InMemory:
    """The `Source` of a frame, an array or a sparse matrix."""

    X: TableLike
    booster: type[BoostedClassifier] = TailoredLGBMClassifier

    def read(self, request: Request, options: Options) -> Reading:
        return read_table(self.X, request, options.fold_plan, options.check_scores, options.n_jobs)
