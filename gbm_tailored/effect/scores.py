"""Propensity scores that never see an outcome."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..cross_fitting.fitting import CrossFitter
from ..cross_fitting.memory import MemoryBackend
from ..cross_fitting.other_models import check_model
from ..diagnostics.copies import check_no_copies
from ..inputs.covariates import learn
from ..inputs.validation import check_aligned, check_groups, check_scores, check_treatment, relative_weights
from ..models.base import draw_seed
from ..models.lgbm import TailoredLGBMClassifier
from ..study.blocks import Blocks
from ..study.records import Design
from ..support.progress import progress_bar


def cross_fit_propensity(
    X: Any,
    t: ArrayLike,
    model: Any = None,
    folds: Any = 5,
    random_state: Any = 0,
    *,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Any = None,
    progress: bool = True,
) -> np.ndarray:
    """Return each row's probability of treatment, from a model that did not train on that row.

    Parameters
    ----------
    X : data frame, array or sparse matrix of shape (n, d)
    t : array of shape (n,)
        0/1 or True/False; for any other two values, name the treated one in `treated`.
    model : classifier, optional
        It is copied for each fold. The default is ``TailoredLGBMClassifier()``.
    folds : int, splitter, or list of (train, test) row positions
        A number gives shuffled folds, stratified by treatment.
    random_state : int
        Seeds the folds, and the model unless it has a seed of its own.
    sample_weight, groups : arrays of shape (n,), optional
        Sampling weights, and cluster labels. A cluster is never split between folds.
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
    data = learn(X)
    check_aligned({"X": X, "treatment t": t, "sample_weight": sample_weight, "groups": groups})
    labels, seed = check_treatment(t, treated), draw_seed(random_state)
    design = Blocks(Design(X=data, t=labels, w=relative_weights(sample_weight, labels), groups=check_groups(groups)))
    check_no_copies(design, data.schema)
    backend = MemoryBackend(X)
    dealt = backend.deal(design, folds, seed)
    with progress_bar(dealt.only().count, progress) as bar:
        scores = CrossFitter(backend, dealt, seed, bar.update).scores(design, model)
    return check_scores(scores.predictions.only(), "the prediction of model")
