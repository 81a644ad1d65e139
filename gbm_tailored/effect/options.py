"""The options of an analysis, validated once for both back ends."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cross_fitting.other_models import check_model
from ..inputs.validation import ESTIMANDS, check_between, check_choice, check_count, check_scores, check_vector
from ..models.base import draw_seed
from ..models.boosted import BoostedClassifier
from ..rules.base import BELOW_ONE


def default_rule(estimand: str) -> str:
    """The rules derived for the ATT and the ATC are their defaults: see docs/accuracy.md."""
    return estimand if estimand in ("att", "atc") else "mse"


@dataclass(frozen=True)
class Options:
    """`propensity_model` is None for known scores, and `outcome_model` for the default one."""

    estimand: str = "ate"
    recalibrate: bool = False
    clip: float | None = None
    trim: float | None = None
    propensity_model: Any = None
    outcome_model: Any = None
    folds: Any = 5
    repeats: int = 1
    seed: int = 0
    progress: bool = False

    @property
    def bound(self) -> float | None:
        return self.clip or self.trim

    @property
    def seeds(self) -> list[int]:
        """One seed for each repeat."""
        return [self.seed, *np.random.default_rng(self.seed).integers(2**31 - 1, size=self.repeats - 1).tolist()]

    @property
    def score_source(self) -> str:
        return "known" if self.propensity_model is None else " ".join(repr(self.propensity_model).split())

    def check_scores(self, values: Any, name: str) -> np.ndarray:
        """Validate scores. Exactly 0 and 1 pass only if they are about to be clipped or trimmed."""
        if self.bound:
            scores = check_vector(values, name)
            values = np.where(scores == 0, 1 - BELOW_ONE, np.where(scores == 1, BELOW_ONE, scores))
        return check_scores(values, name)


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
    n_jobs: int | None = None,
) -> Options:
    """Validate the arguments of `estimate_effect`. `booster` is the back end's default classifier."""
    check_choice(estimand, ESTIMANDS, "estimand")
    check_choice(recalibrate, ("auto", True, False), "recalibrate")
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
        folds=folds,
        repeats=int(repeats),
        seed=draw_seed(random_state),
        progress=progress,
    )
