"""From a table with a time to an event, to adjusted risk curves in one call."""

from __future__ import annotations

from typing import Any

from ...weighting.classifiers.lgbm import TailoredLGBMClassifier
from ...weighting.cross_fitting.reading import read_table
from ..pipeline.options import check_options
from .request import SurvivalRequest
from .result import SurvivalResult, survival_result
from .run import analyse_survival


def estimate_survival(
    X: Any,
    t: Any,
    time: Any,
    status: Any,
    horizon: Any,
    *,
    event: Any = None,
    censored: Any = None,
    times: Any = None,
    propensity_model: Any = None,
    folds: Any = 5,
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
    n_jobs: int | None = None,
    progress: bool = True,
) -> SurvivalResult:
    """Return each arm's adjusted risk curve up to `horizon`, and the effects there, from censored times.

    The estimates are doubly robust. Censoring may depend on the covariates and the treatment, but given those it must
    say nothing about the event. The arguments that are not listed here are those of `estimate_effect`.

    Parameters
    ----------
    time : array of shape (n,), or column name
        The time from the start of treatment to the end of follow-up: numbers, or durations, which are read as days.
    status : array of shape (n,), or column name
        How follow-up ended: 0 or False if censored, 1 or True by the event, and any other number by a competing event.
    horizon : number or duration
        The time at which the risks are compared. Both arms must be followed until then.
    event, censored : a label of `status`, or a list of them, optional
        For another coding. Of two text labels, the one that is not the event means censored.
    times : list of numbers or durations, optional
        Further times for the curves to hold.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(4000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> onset, dropout = rng.exponential(5 * np.exp(0.6 * t - 0.5 * X[:, 0])), rng.exponential(10, 4000)
    >>> s = gt.estimate_survival(X, t, np.minimum(onset, dropout), onset <= dropout, horizon=5)
    >>> round(s.risk_difference.estimate, 1)
    -0.2
    """
    options = check_options(
        booster=TailoredLGBMClassifier,
        propensity_model=propensity_model,
        outcome_model=None,
        propensity=propensity,
        estimand=estimand,
        recalibrate=recalibrate,
        clip=clip,
        trim=trim,
        folds=folds,
        repeats=repeats,
        random_state=random_state,
        progress=progress,
        missing_outcome="error",
        n_jobs=n_jobs,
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
    return survival_result(analyse_survival(read_table(X, request, options), request, options), request)
