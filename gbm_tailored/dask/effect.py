"""`estimate_effect` for a Dask data frame."""

from __future__ import annotations

from typing import Any

import dask
import dask.dataframe
import distributed
import numpy as np
import pandas as pd

from .._analysis import Options, analyse, conclude, default_rule, describe_scores
from .._roles import choose_covariates, is_name
from .._sample import Rows
from .._validation import check_count
from ..cross_fitting import progress_bar
from ..models.base import draw_seed
from ..models.boosted import BoostedClassifier
from ..models.xgb import TailoredXGBClassifier
from ..result import EffectResult
from .cluster import Cluster, WorkerLostError
from .frames import Layout, read_partitions
from .training import cross_fit

__all__ = ["WorkerLostError", "estimate_effect"]


def _row_results(cluster: Cluster, frame: Any, final: Any, indexes: list[Any], estimand: str) -> dict[str, Any]:
    """Return the per-row fields of the result as Dask series, partitioned and indexed like `frame`."""
    view = final.view

    def as_frame(raw: Rows, index: Any) -> pd.DataFrame:
        rows = view(raw)
        columns = {"propensity": rows.p, "raw_propensity": raw.p, "mu0": rows.mu0, "mu1": rows.mu1}
        return pd.DataFrame(
            columns | {"weights": np.add(*rows.arm_weights(estimand)), "fold": rows.fold.astype(int)}, index
        )

    parts = [cluster.submit(as_frame, *pair) for pair in zip(final.blocks, indexes, strict=True)]
    meta = cluster.gather([cluster.submit(lambda part: part.iloc[:0], part) for part in parts])[0]
    divisions = frame.divisions if frame.known_divisions else None
    table = dask.dataframe.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)
    return {name: table[name] for name in meta.columns}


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
    propensity: Any = None,
    recalibrate: bool | str = "auto",
    clip: float | None = None,
    trim: float | None = None,
    progress: bool = True,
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
    if propensity is not None and propensity_model is not None:
        raise ValueError("give known scores in propensity, or a propensity_model, not both")
    if propensity is None and propensity_model is None:
        propensity_model = TailoredXGBClassifier(default_rule(estimand))
    if propensity is None and not isinstance(propensity_model, BoostedClassifier):
        raise ValueError("on Dask, propensity_model must be a TailoredXGBClassifier or a TailoredLGBMClassifier")
    options = Options.checked(estimand, recalibrate, clip, trim, propensity_model)
    folds, seed = check_count(folds, "folds", minimum=2), draw_seed(random_state)

    named = {"treatment": t, "outcome": y}
    optional = {"sample_weight": sample_weight, "propensity": None if isinstance(propensity, float) else propensity}
    named |= {role: name for role, name in optional.items() if name is not None}
    for role, name in named.items():
        if not is_name(name):
            raise ValueError(f"on Dask, {role} must be a column name, got {type(name).__name__}")
    layout = Layout(choose_covariates(list(frame.columns), named, covariates), t, y, sample_weight, propensity)
    needed = frame[list(dict.fromkeys([*layout.covariates, *named.values()]))]

    cluster = Cluster(distributed.get_client() if client is None else client)
    sample, schema, indexes = read_partitions(cluster, needed, layout, options, treated, folds, seed)
    with progress_bar(folds, progress) as bar:
        sample = cross_fit(sample, schema, propensity_model, folds, bar.update)
    split = analyse(sample, options)
    fields = _row_results(cluster, frame, split.sample, indexes, estimand)
    labels, source = schema.expanded_labels(), describe_scores(propensity_model)
    return conclude([split], split.sample, options, labels, n_folds=folds, score_source=source, **fields)
