"""`estimate_survival` for a Dask data frame."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import distributed

from .._core.inputs.validation import check_count
from ..studies.pipeline.options import check_options
from ..studies.survival.request import MAX_STATUSES, SurvivalRequest
from ..studies.survival.result import SurvivalResult, survival_result
from ..studies.survival.run import analyse_survival
from ..weighting.classifiers.boosted import BoostedClassifier
from ..weighting.classifiers.xgb import TailoredXGBClassifier
from .backend import check_booster
from .cluster import Cluster
from .frames import _layout, read_frame


def _with_censored_label(frame: Any, request: SurvivalRequest, client: Any) -> SurvivalRequest:
    """Return the request that names the censored label, since a partition may not hold all labels."""
    _layout(frame, request)
    cluster = Cluster(distributed.get_client() if client is None else client)
    distinct = frame[request.outcomes["status"]].dropna().drop_duplicates()
    labels = cluster.gather(cluster.client.compute(distinct.head(MAX_STATUSES + 1, npartitions=-1, compute=False)))
    return replace(request, censored=request.censored_labels(labels.tolist()))


def estimate_survival(
    frame: Any,
    t: Any,
    time: Any,
    status: Any,
    horizon: Any,
    *,
    client: Any = None,
    event: Any = None,
    censored: Any = None,
    times: Any = None,
    propensity_model: BoostedClassifier | None = None,
    folds: int = 5,
    random_state: Any = 0,
    covariates: Any = None,
    treated: Any = None,
    estimand: str = "ate",
    sample_weight: Any = None,
    weight_kind: str | None = None,
    groups: Any = None,
    propensity: Any = None,
    repeats: int = 1,
    recalibrate: bool | str = "auto",
    clip: float | None = None,
    trim: float | None = None,
    progress: bool = True,
) -> SurvivalResult:
    """Return adjusted risk curves from a Dask data frame. The rows stay on the workers.

    The arguments are those of `gbm_tailored.estimate_survival`, with columns given by name. `client` and
    `propensity_model` are as in `gbm_tailored.dask.estimate_effect`.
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
        missing_outcome="error",
    )
    request = SurvivalRequest(
        t,
        {"outcome": time, "status": status},
        horizon=horizon,
        times=times,
        event=event,
        censored=censored,
        covariates=covariates,
        treated=treated,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
        groups=groups,
        propensity=propensity,
    )
    if request.censored_is_implied:
        request = _with_censored_label(frame, request, client)
    return survival_result(analyse_survival(read_frame(frame, request, options, client), request, options), request)
