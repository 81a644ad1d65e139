"""`compare_arms` for a Dask data frame."""

from __future__ import annotations

from typing import Any

from .._core.inputs.request import Request
from .._core.inputs.validation import check_count
from ..studies.arms.analysis import ONE_ARM, analyse_arms, check_shared_population
from ..studies.arms.result import ArmComparison
from ..studies.pipeline.options import check_options
from ..weighting.classifiers.boosted import BoostedClassifier
from ..weighting.classifiers.xgb import TailoredXGBClassifier
from .backend import check_booster
from .frames import read_frame


def compare_arms(
    frame: Any,
    t: Any,
    y: Any,
    propensity_model: BoostedClassifier | None = None,
    *,
    client: Any = None,
    folds: int = 5,
    random_state: Any = 0,
    reference: Any = None,
    covariates: Any = None,
    estimand: str = "ate",
    sample_weight: Any = None,
    weight_kind: str | None = None,
    groups: Any = None,
    propensity: Any = None,
    repeats: int = 1,
    recalibrate: bool | str = "auto",
    clip: float | None = None,
    event: Any = None,
    missing_outcome: str = "error",
    progress: bool = True,
) -> ArmComparison:
    """Compare several arms in a Dask data frame.

    The arguments are those of `gbm_tailored.compare_arms`, in the forms that `estimate_effect` here takes.
    """
    check_shared_population(estimand)
    check_booster(propensity_model)
    options = check_options(
        booster=TailoredXGBClassifier,
        propensity_model=propensity_model,
        outcome_model=None,
        propensity=propensity,
        estimand=ONE_ARM,
        recalibrate=recalibrate,
        clip=clip,
        trim=None,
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
        event=event,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
        groups=groups,
        propensity=propensity,
        missing_outcome=missing_outcome,
        many_arms=True,
    )
    reading = read_frame(frame, request, options, client)
    return ArmComparison.of(analyse_arms(reading, options, reference, request.name("treatment")), reading, options)
