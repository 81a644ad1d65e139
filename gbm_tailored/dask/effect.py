"""`estimate_effect` for a Dask data frame."""

from __future__ import annotations

from typing import Any

import dask.dataframe
import distributed

from ..analysis.options import check_options
from ..effect.analysis import run_analysis
from ..inputs.roles import Roles, choose_covariates, is_name
from ..inputs.validation import check_count
from ..models.classifiers.boosted import BoostedClassifier
from ..models.classifiers.xgb import TailoredXGBClassifier
from ..results.result import EffectResult
from .backend import DaskBackend
from .cluster import Cluster, WorkerLostError
from .frames import Layout, read_frame_on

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
) -> EffectResult:
    """Estimate an effect from a Dask data frame. Only sums, category levels and models reach the client.

    The arguments are those of `gbm_tailored.estimate_effect`, with columns given by name. `propensity_model` is
    a `TailoredXGBClassifier` (the default) or a `TailoredLGBMClassifier`, whose settings are used. `client`
    defaults to the current one. The result's scores and predictions are Dask series.

    Raises
    ------
    WorkerLostError
        If a worker leaves the cluster during the call.
    """
    if not isinstance(frame, dask.dataframe.DataFrame):
        raise ValueError(f"frame must be a Dask data frame, got {type(frame).__name__}")
    if propensity_model is not None and not isinstance(propensity_model, BoostedClassifier):
        raise ValueError("on Dask, propensity_model must be a TailoredXGBClassifier or a TailoredLGBMClassifier")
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
    scores = None if isinstance(propensity, float) else propensity
    optional = {"sample_weight": sample_weight, "groups": groups, "propensity": scores}
    named = {"treatment": t, "outcome": y} | {role: name for role, name in optional.items() if name is not None}
    for role, name in named.items():
        if not is_name(name):
            raise ValueError(f"on Dask, {role} must be a column name, got {type(name).__name__}")
    layout = Layout(
        choose_covariates(list(frame.columns), named, covariates), t, y, sample_weight, propensity, groups, event
    )
    needed = frame[list(dict.fromkeys([*layout.covariates, *named.values()]))]

    cluster = Cluster(distributed.get_client() if client is None else client)
    encoded = read_frame_on(cluster, needed, layout, options, treated)
    backend = DaskBackend(cluster, encoded.schema, encoded.indexes, frame.divisions if frame.known_divisions else None)
    roles = Roles.named(named | {"propensity": propensity}, treated, event)
    return run_analysis(backend, encoded.study, encoded.known, options, roles)
