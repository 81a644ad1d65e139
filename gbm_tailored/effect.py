"""From a table to a treatment effect in one call."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ._analysis import Options, analyse, conclude, default_rule, describe_scores
from ._covariates import learn
from ._folds import make_folds
from ._roles import check_no_copies, describe, resolve
from ._sample import Rows, Sample
from ._validation import (
    check_aligned,
    check_count,
    check_groups,
    check_treatment,
    check_vector,
)
from .cross_fitting import check_model, cross_fit_outcomes, cross_fit_scores, progress_bar, relative_weights
from .models.base import draw_seed
from .models.lgbm import TailoredLGBMClassifier
from .models.outcome import cross_fit_default_outcomes
from .result import EffectResult
from .rules.base import BELOW_ONE


def _mean_of(blocks: list[Rows], field: str) -> np.ndarray:
    return np.mean([getattr(block, field) for block in blocks], axis=0)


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
) -> EffectResult:
    """Cross-fit scores and outcomes on the same folds, and return IPW, Hajek and AIPW estimates.

    Parameters
    ----------
    X : pandas or Polars frame, array or sparse matrix of shape (n, d)
        With a frame, `t`, `y`, `sample_weight`, `groups` and `propensity` may be column names.
    t, y : arrays of shape (n,), or column names
        The treatment and the outcome.
    propensity_model : classifier, optional
        The default is `TailoredLGBMClassifier`, with the rule "mse" for the ATE, and "att" or "atc" for those.
    outcome_model : regressor, optional
        Fitted in each arm; a classifier serves for a binary outcome. The default is ridge plus boosted trees.
    folds : int, splitter, or list of (train, test) row positions
    random_state : int
        Seeds the folds, and every model that has no seed of its own.
    covariates : list of column names, optional
        By default, every column that has no other role.
    treated : optional
        The value of `t` that means treated, unless `t` is 0/1 or True/False.
    estimand : {"ate", "att", "atc"}
        The average effect on everyone, on the treated, or on the controls.
    sample_weight : array or column name, optional
        Sampling weights, used in the models and the estimates. Their scale does not matter.
    groups : array or column name, optional
        Clusters. Each stays within one fold, and standard errors are clustered.
    propensity : array, column name or float, optional
        Known scores, in place of `propensity_model`.
    repeats : int
        Average over so many random splits. Their variance is added to the standard error.
    recalibrate : "auto" or bool
        Adjust the scores so that their weights balance the predicted outcomes. "auto" does so for the two
        boosted classifiers of this package, and leaves other models' scores and known scores alone.
    clip, trim : float, optional
        Move scores into ``[clip, 1 - clip]``, or leave out rows beyond ``[trim, 1 - trim]``. The result counts them.
    n_jobs : int, optional
        Threads for the default models.
    progress : bool
        Show a progress bar on a terminal.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> y = 2 * t + X[:, 0] + rng.normal(size=2000)
    >>> round(gt.estimate_effect(X, t, y).aipw.estimate)
    2
    """
    if propensity is not None and propensity_model is not None:
        raise ValueError("give known scores in propensity, or a propensity_model, not both")
    if propensity is None and propensity_model is None:
        propensity_model = TailoredLGBMClassifier(default_rule(estimand), n_jobs=n_jobs)
    options = Options.checked(estimand, recalibrate, clip, trim, propensity_model)
    if propensity is None:
        check_model(propensity_model, "propensity_model", "predict_proba")
    if outcome_model is not None:
        check_model(outcome_model, "outcome_model", "predict")
    if check_count(repeats, "repeats") > 1 and not isinstance(folds, (int, np.integer)):
        raise ValueError("repeats above 1 needs folds to be a number, so that each repeat can draw its own")

    given = {"treatment": t, "outcome": y, "sample_weight": sample_weight, "groups": groups, "propensity": propensity}
    names = {role: describe(role, value) for role, value in given.items()}
    X, given = resolve(X, covariates, given)
    data = learn(X)
    check_aligned({"X": X} | {names[role]: value for role, value in given.items()})
    t = check_treatment(given["treatment"], treated, names["treatment"])
    y = check_vector(given["outcome"], names["outcome"])
    w = relative_weights(given["sample_weight"], t, names["sample_weight"])
    rows = Rows(t, y, np.empty(0), w, groups=check_groups(given["groups"], names["groups"]), X=data)
    check_no_copies(Sample(rows), data.schema)
    if propensity is not None:
        known = np.full(len(t), propensity) if isinstance(propensity, (float, np.floating)) else given["propensity"]
        scores = options.check_scores(known, names["propensity"])

    first_seed = draw_seed(random_state)
    seeds = [first_seed, *np.random.default_rng(first_seed).integers(2**31 - 1, size=repeats - 1).tolist()]
    partitions = [make_folds(folds, data.values, t, w, rows.groups, seed) for seed in seeds]
    raws = []
    with progress_bar(sum(map(len, partitions)) * (1 + (propensity is None)), progress) as bar:
        for seed, pairs in zip(seeds, partitions, strict=True):
            if propensity is None:
                scores = cross_fit_scores(propensity_model, X, rows, pairs, seed, bar.update)
                scores = options.check_scores(scores, "the prediction of propensity_model (see clip=)")
            if outcome_model is None:
                mu0, mu1 = cross_fit_default_outcomes(rows, pairs, n_jobs, bar.update)
            else:
                mu0, mu1 = cross_fit_outcomes(outcome_model, X, rows, pairs, seed, bar.update)
            raws.append(replace(rows, p=scores, mu0=mu0, mu1=mu1))

    splits = [analyse(Sample(raw), options) for raw in raws]
    finals = [split.sample.blocks[0] for split in splits]
    shown = replace(rows, p=np.minimum(_mean_of(finals, "p"), BELOW_ONE), w=_mean_of(finals, "w"))
    fold = np.empty(len(t), dtype=int)
    for number, (_, test) in enumerate(partitions[0]):
        fold[test] = number
    return conclude(
        splits,
        Sample(shown),
        options,
        data.schema.expanded_labels(),
        propensity=shown.p,
        raw_propensity=_mean_of(raws, "p"),
        mu0=_mean_of(raws, "mu0"),
        mu1=_mean_of(raws, "mu1"),
        weights=np.add(*shown.arm_weights(estimand)),
        fold=fold,
        n_folds=len(partitions[0]),
        score_source=describe_scores(propensity_model),
    )
