"""Compare three or more arms, for a table in memory."""

from __future__ import annotations

from typing import Any

from ..._core.inputs.request import Request
from ...weighting.classifiers.lgbm import TailoredLGBMClassifier
from ...weighting.cross_fitting.reading import read_table
from ..pipeline.options import check_options
from .analysis import ONE_ARM, analyse_arms, check_shared_population
from .result import ArmComparison


def compare_arms(
    X: Any,
    t: Any,
    y: Any,
    propensity_model: Any = None,
    outcome_model: Any = None,
    folds: Any = 5,
    random_state: Any = 0,
    *,
    reference: Any = None,
    covariates: Any = None,
    estimand: str = "ate",
    sample_weight: Any = None,
    groups: Any = None,
    repeats: int = 1,
    recalibrate: bool | str = "auto",
    clip: float | None = None,
    event: Any = None,
    missing_outcome: str = "error",
    n_jobs: int | None = None,
    progress: bool = True,
    propensity: Any = None,
    weight_kind: str | None = None,
) -> ArmComparison:
    """Return each arm's average effect against the arm `reference`, all for the population of all rows.

    The arguments are those of `estimate_effect`. `reference` defaults to the first arm in sorted order.
    `propensity_model` is fitted to each arm against the rest. `clip` raises low scores.
    Known scores in `propensity` are a dict of a number, a column name or an array for each arm, or a table with a
    column for each arm: a frame by label, or a matrix in the labels' sorted order.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1500, 2)); t = rng.choice(["drug", "placebo", "surgery"], 1500)
    >>> y = X[:, 0] + 2 * (t == "drug") + rng.normal(size=1500)
    >>> round(gt.compare_arms(X, t, y, reference="placebo")["drug"].estimate)
    2
    """
    check_shared_population(estimand)
    options = check_options(
        booster=TailoredLGBMClassifier,
        propensity_model=propensity_model,
        outcome_model=outcome_model,
        propensity=propensity,
        estimand=ONE_ARM,
        recalibrate=recalibrate,
        clip=clip,
        trim=None,
        folds=folds,
        repeats=repeats,
        random_state=random_state,
        progress=progress,
        missing_outcome=missing_outcome,
        n_jobs=n_jobs,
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
    reading = read_table(X, request, options)
    return ArmComparison.of(analyse_arms(reading, options, reference, request.name("treatment")), reading, options)
