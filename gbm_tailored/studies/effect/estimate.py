"""From a table to a treatment effect in one call."""

from __future__ import annotations

from typing import Any

from ..._core.inputs.request import Request
from ...weighting.classifiers.lgbm import TailoredLGBMClassifier
from ...weighting.cross_fitting.reading import read_table
from ..pipeline.options import check_options
from ..pipeline.run import analyse
from .assembly import effect_result
from .result import EffectResult


def estimate_effect(
    X: Any,
    t: Any,
    y: Any,
    propensity_model: Any = None,
    outcome_model: Any = None,
    folds: Any = 5,
    random_state: Any = 0,
    *,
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
    n_jobs: int | None = None,
    progress: bool = True,
    event: Any = None,
    missing_outcome: str = "error",
    weight_kind: str | None = None,
) -> EffectResult:
    """Cross-fit scores and outcomes on the same folds, and return IPW, Hajek and AIPW estimates.

    Parameters
    ----------
    X : pandas or Polars frame, array or sparse matrix of shape (n, d)
        With a frame, `t`, `y`, `sample_weight`, `groups` and `propensity` may be column names.
    t, y : arrays of shape (n,), or column names
        The treatment and the outcome.
    propensity_model : classifier, optional
        The default is `TailoredLGBMClassifier`, with the rule "mse" for the ATE, "att" or "atc" for those,
        and "log" for the ATO.
    outcome_model : regressor, optional
        Fitted in each arm; a classifier serves for a binary outcome. The default is a term model plus
        boosted trees.
    folds : int, splitter, or list of (train, test) row positions
    random_state : int
        Seeds the folds, and every model that has no seed of its own.
    covariates : list of column names, optional
        By default, every column that has no other role.
    treated : optional
        The value of `t` that means treated, unless `t` is 0/1 or True/False.
    estimand : {"ate", "att", "atc", "ato"}
        The average effect on everyone, on the treated, on the controls, or where the arms overlap.
    sample_weight : array or column name, optional
        Weights, used in the models and the estimates.
    weight_kind : {"sampling", "count"}, optional
        By default they are sampling weights, whose scale does not matter. A "count" says how many equal rows a row
        stands for, and gives the result of the expanded table.
    groups : array or column name, optional
        Clusters, for the standard errors. Each stays within one fold, unless the covariates name the cluster too:
        then the effect is estimated within clusters.
    propensity : array, column name or float, optional
        Known scores, in place of `propensity_model`.
    repeats : int
        The number of random splits to average over. Their variance is added to the standard error.
    recalibrate : "auto" or bool
        Adjust the scores so that their weights balance the predicted outcomes. "auto" does so for the two
        boosted classifiers of this package, and leaves other models' scores and known scores alone.
    clip, trim : float, optional
        Move scores into ``[clip, 1 - clip]``, or leave out rows beyond ``[trim, 1 - trim]``. The ATT bounds high
        scores only, and the ATC low ones. The result counts the rows.
    n_jobs : int, optional
        Threads for the default models.
    progress : bool
        Show a progress bar on a terminal.
    event : optional
        The value of a two-valued `y` that counts as 1, such as "Yes".
    missing_outcome : {"error", "weight"}
        "weight" keeps the rows without an outcome, and weights the others by their chance of having one. That is right
        if, given covariates and treatment, being missing says nothing about the outcome.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> y = 2 * t + X[:, 0] + rng.normal(size=2000)
    >>> round(gt.estimate_effect(X, t, y).aipw.estimate)
    2
    """
    options = check_options(
        booster=TailoredLGBMClassifier,
        propensity_model=propensity_model,
        outcome_model=outcome_model,
        propensity=propensity,
        estimand=estimand,
        recalibrate=recalibrate,
        clip=clip,
        trim=trim,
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
        treated=treated,
        event=event,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
        groups=groups,
        propensity=propensity,
        missing_outcome=missing_outcome,
    )
    return effect_result(analyse(read_table(X, request, options), options))
