"""Propensity scores that never see an outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._core.inputs.covariates import Schema
from .._core.inputs.encoding import read_covariates
from .._core.inputs.request import Request
from .._core.inputs.validation import check_aligned, check_scores
from .._core.rows.blocks import Blocks
from .._core.rows.counts import for_table
from .._core.rows.records import Design, ScoredDesign, read_arrays
from .._core.runtime import progress_bar
from .._core.types import Classifier, Label, Seed, TableLike
from .._core.warnings import warn
from ..plugin.pilot.model import treatment_terms
from ..plugin.pilot.terms.sampling import fit_on_sample
from .classifiers.base import draw_seed
from .classifiers.lgbm import TailoredLGBMClassifier
from .cross_fitting.folds import FoldPlan, FoldsLike
from .cross_fitting.other_models import check_model
from .diagnostics import checks
from .diagnostics.balance import Moments
from .estimators.balancing import Features, balance_covariates
from .estimators.bounds import Limits
from .estimators.tilt import UNLIMITED
from .reading import read_table
from .screening import screen

#: With a larger standardised difference, balancing is tried again on the covariates alone.
_WELL_BALANCED = 0.02


def cross_fit_propensity(
    X: TableLike,
    t: ArrayLike,
    model: Classifier | None = None,
    folds: FoldsLike = 5,
    random_state: Seed = 0,
    *,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Label = None,
    progress: bool = True,
    weight_kind: str | None = None,
) -> np.ndarray:
    """Return each row's probability of treatment, from a model that did not train on that row.

    Parameters
    ----------
    X : data frame, array or sparse matrix of shape (n, d)
    t : array of shape (n,)
        0/1 or True/False; for any other two values, name the treated one in `treated`.
    model : classifier, optional
        It is copied for each fold. The default is ``TailoredLGBMClassifier()``. Here both boosted
        classifiers use their `regression_start`, unless it is False.
    folds : int, splitter, or list of (train, test) row positions
        A number gives shuffled folds, stratified by treatment.
    random_state : int
        Seeds the folds, and the model unless it has a seed of its own.
    sample_weight, groups : arrays of shape (n,), optional
        Weights, and cluster labels. A cluster stays within one fold, unless `X` names the cluster too.
    weight_kind : {"sampling", "count"}, optional
        As in `estimate_effect`. A row with a count gets the mean score of the rows that it stands for.
    progress : bool
        Show a progress bar on a terminal.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)); t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> bool(np.corrcoef(gt.cross_fit_propensity(X, t), X[:, 0])[0, 1] > 0.8)
    True
    """
    model = TailoredLGBMClassifier() if model is None else model
    check_model(model, "model", "predict_proba")
    plan = FoldPlan(folds, seed=draw_seed(random_state))
    request = Request(t, treated=treated, sample_weight=sample_weight, weight_kind=weight_kind, groups=groups)
    reading = read_table(X, request, plan)
    warn(screen(reading))
    (fitter,) = reading.cross_fitters(plan, model)
    with progress_bar(fitter.count, progress) as bar:
        fitted = replace(fitter, tick=bar.update).scores(reading.study, model)
    scores = check_scores(fitted.predictions.only(), "the prediction of model")
    return for_table(reading.study.only(), scores)


def balance_scores(
    X: TableLike,
    t: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    treated: Label = None,
) -> np.ndarray:
    """Return the scores `p`, adjusted so that their weights balance the means of all covariates.

    No outcome is used, so one set of weights serves any number of outcomes. The logits get a tilt, the same for
    both arms. It also balances the bends, jumps and products that the treatment is found to follow.
    The new scores depend on each row's own treatment, and so are no longer out of fold.

    Parameters
    ----------
    X : data frame, array or sparse matrix of shape (n, d)
    t, p : arrays of shape (n,)
        The treatment, and scores such as those of `cross_fit_propensity`.
    estimand, sample_weight, treated
        As in `ipw`. Use the scores with the same estimand and weights.

    Warns
    -----
    BalanceWarning
        If no such weights balance the covariates. It names them.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)); t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> p = gt.balance_scores(X, t, gt.cross_fit_propensity(X, t))
    >>> bool(np.abs(gt.diagnose(X, t, p).balance["smd_after"]).max() < 0.01)
    True
    """
    data = read_covariates(X, t)
    check_aligned({"X": X, "treatment t": t, "p": p, "sample_weight": sample_weight})
    rows = read_arrays(t, p, estimand, sample_weight, None, treated).only()
    study = Blocks(ScoredDesign(X=data, t=rows.t, w=rows.w, p=rows.p))
    scores, moments = balance_study(study, data.schema, estimand)
    warn(checks.cannot_balance(moments))
    return scores.only()


def balance_study(
    study: Blocks[ScoredDesign], schema: Schema, estimand: str, limits: Limits = UNLIMITED
) -> tuple[Blocks[np.ndarray], Moments]:
    """Return scores whose weights balance the covariates once they are held within `limits`, and that balance."""

    def learn_features(sample: Design) -> list[Features]:
        return [Features.learn(sample, treatment_terms(sample)), Features.learn(sample, None)]

    def attempt(features: Features) -> tuple[Blocks[np.ndarray], Moments]:
        scores = balance_covariates(study, features, estimand, limits)
        balanced = study.combine(scores, lambda rows, p: replace(rows, p=limits.clip(p)))
        return scores, Moments.of(balanced, estimand, schema.expanded_labels())

    design = study.map(lambda rows: Design(X=rows.X, t=rows.t, w=rows.w, groups=rows.groups, offset=rows.offset))
    with_terms, without_terms = fit_on_sample(design, schema, learn_features)
    scores, moments = attempt(with_terms)
    if moments.largest_smd <= _WELL_BALANCED:
        return scores, moments
    # A term in which the arms do not overlap must not hold the rest back.
    return min((scores, moments), attempt(without_terms), key=lambda found: found[1].largest_smd)
