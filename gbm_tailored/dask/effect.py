"""`estimate_effect` for a Dask data frame."""

from __future__ import annotations

from typing import Any

from .._core.inputs.request import Request
from .._core.inputs.validation import check_count
from ..studies.effect.assembly import effect_result
from ..studies.effect.result import EffectResult
from ..studies.pipeline.options import check_options
from ..studies.pipeline.run import analyse
from ..weighting.classifiers.boosted import BoostedClassifier
from ..weighting.classifiers.xgb import TailoredXGBClassifier
from .backend import check_booster
from .cluster import WorkerLostError
from .frames import read_frame

__all__ = ["WorkerLostError", "estimate_effect"]


def estimate_effect(
    frame: Any,
    t: Any,
    y: Any,
    propensity_model: BoostedClassifier | None = None,
    *,
    client: Any = None,
    folds: int = 5,
    random_state: Any = 0,
    covariates: Any = None,
    treated: Any = None,
    estimand: str = "ate",
    sample_weight: Any = None,
    groups: Any = None,
    propensity: Any = None,
    repeats: int = 1,
    recalibrate: bool | str = "auto",
    clip: float | None = None,
    trim: float | None = None,
    progress: bool = True,
    event: Any = None,
    missing_outcome: str = "error",
    weight_kind: str | None = None,
) -> EffectResult:
    """Estimate an effect from a Dask data frame. Only sums, category levels and models reach the client.

    The arguments are those of `gbm_tailored.estimate_effect`, with columns given by name. `propensity_model` is
    a `TailoredXGBClassifier` (the default) or a `TailoredLGBMClassifier`, whose settings are used. `client`
    defaults to the current one. The result's scores and predictions are Dask series.

    Raises
    ------
    WorkerLostError
        If a worker dies while it trains a booster, or takes with it rows that cannot be computed again.
    """
    check_booster(propensity_model)
    options = check_options(
        booster=TailoredXGBClassifier,
        propensity_model=propensity_model,
        outcome_model=None,
        propensity=propensity,
        estimand=estimand,
        recalibrate=recalibrate,
        clip=clip,
        trim=trim,
        folds=check_count(folds, "folds", minimum=2),
        repeats=repeats,
        random_state=random_state,
        progress=progress,
        missing_outcome=missing_outcome,
    )
    request = Request(
        t,
        {"outcome": y},
        covariates=covariates,
        treated=treated,
        event=event,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
        groups=groups,
        propensity=propensity,
        missing_outcome=missing_outcome,
    )
    return effect_result(analyse(read_frame(frame, request, options, client), options))
