"""The options of an analysis, validated once for both back ends."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.inputs.validation import ESTIMANDS, check_between, check_choice, check_count, check_scores_for
from ...weighting.classifiers.base import draw_seed
from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.classifiers.lgbm import TailoredLGBMClassifier
from ...weighting.cross_fitting.other_models import check_model


def default_rule(estimand: str) -> str:
    """The rules derived for the ATT and the ATC are their defaults. Overlap weights are bounded, and suit log-loss."""
    return {"att": "att", "atc": "atc", "ato": "log"}.get(estimand, "mse")


@dataclass(frozen=True)
class Options:
    """`propensity_model` is None for known scores, and `outcome_model` for the default one."""

    estimand: str = "ate"
    recalibrate: bool = False
    clip: float | None = None
    trim: float | None = None
    propensity_model: Any = None
    outcome_model: Any = None
    #: Models who has an outcome, where missing ones are to be weighted for.
    response_model: Any = None
    folds: Any = 5
    repeats: int = 1
    seed: int = 0
    progress: bool = False
    n_jobs: int | None = None
    #: The back end's default classifier.
    booster: type[BoostedClassifier] = TailoredLGBMClassifier

    @property
    def bound(self) -> float | None:
        return self.clip or self.trim

    @property
    def seeds(self) -> list[int]:
        """One seed for each repeat."""
        return [self.seed, *np.random.default_rng(self.seed).integers(2**31 - 1, size=self.repeats - 1).tolist()]

    def fold_count(self) -> int:
        """Return the number of folds, for a table of counts."""
        if not isinstance(self.folds, numbers.Number):
            raise ValueError('with weight_kind="count", folds must be a number, since the folds split each count')
        return check_count(self.folds, "folds", minimum=2)

    @property
    def score_source(self) -> str:
        return "known" if self.propensity_model is None else " ".join(repr(self.propensity_model).split())

    def describe(self) -> dict[str, str]:
        """Return the settings that repeat the analysis, as text."""
        is_count = isinstance(self.folds, (int, np.integer))
        settings = {
            "estimand": self.estimand,
            "propensity_model": self.score_source,
            "outcome_model": "default" if self.outcome_model is None else " ".join(repr(self.outcome_model).split()),
            "folds": self.folds if is_count else f"given, as a {type(self.folds).__name__}",
            "repeats": self.repeats,
            "random_state": self.seed,
            "recalibrate": self.recalibrate,
            "clip": self.clip,
            "trim": self.trim,
            "missing_outcome": "error" if self.response_model is None else "weight",
        }
        return {name: str(value) for name, value in settings.items()}

    def check_scores(self, values: Any, name: str) -> np.ndarray:
        return check_scores_for(self.estimand, values, name, bounded=bool(self.bound))


def check_options(
    *,
    booster: type[BoostedClassifier],
    propensity_model: Any,
    outcome_model: Any,
    propensity: Any,
    estimand: str,
    recalibrate: Any,
    clip: Any,
    trim: Any,
    folds: Any,
    repeats: Any,
    random_state: Any,
    progress: bool,
    missing_outcome: str,
    n_jobs: int | None = None,
) -> Options:
    """Validate the arguments of `estimate_effect`. `booster` is the back end's default classifier."""
    check_choice(estimand, ESTIMANDS, "estimand")
    check_choice(recalibrate, ("auto", True, False), "recalibrate")
    check_choice(missing_outcome, ("error", "weight"), "missing_outcome")
    if clip is not None and trim is not None:
        raise ValueError("give clip or trim, not both")
    if propensity is not None and propensity_model is not None:
        raise ValueError("give known scores in propensity, or a propensity_model, not both")
    if propensity_model is not None:
        check_model(propensity_model, "propensity_model", "predict_proba")
    elif propensity is None:
        propensity_model = booster(default_rule(estimand), n_jobs=n_jobs)
    if outcome_model is not None:
        check_model(outcome_model, "outcome_model", "predict")
    if check_count(repeats, "repeats") > 1 and not isinstance(folds, (int, np.integer)):
        raise ValueError("repeats above 1 needs folds to be a number, so that each repeat can draw its own")
    return Options(
        estimand=estimand,
        recalibrate=isinstance(propensity_model, BoostedClassifier) if recalibrate == "auto" else bool(recalibrate),
        clip=None if clip is None else check_between(clip, 1e-15, 0.5, "clip"),
        trim=None if trim is None else check_between(trim, 1e-15, 0.5, "trim"),
        propensity_model=propensity_model,
        outcome_model=outcome_model,
        # Observed rows are weighted by 1/p alone, as the treated are under the ATC.
        response_model=booster("atc", n_jobs=n_jobs) if missing_outcome == "weight" else None,
        folds=folds,
        repeats=int(repeats),
        seed=draw_seed(random_state),
        progress=progress,
        n_jobs=n_jobs,
        booster=booster,
    )
