"""A logistic term model of the treatment, whose scores are the trees' start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logit

from ..inputs.arms import Arms
from ..inputs.covariates import Schema
from ..rules import Rule
from ..study.blocks import Blocks
from ..study.records import Design
from .terms.fitting import Regression, Taste, fit_terms
from .terms.model import Combination, TermModel
from .terms.sampling import fit_on_sample, level_counts

#: A chance term makes the weights noisy, so the scores ask more of a term than the outcome model does.
_TASTE = Taste(surcharge=2, ease=1)
#: No weight exceeds what its arm's share gives by more than the root of the arm's rows, divided by this.
_FLOOR = 1.5
#: The floor of an arm that the rule's estimand never reweights.
_TINY = 1e-6
#: A larger shift, in logits, would be the work of a few rows.
_LARGEST_SHIFT = 0.25


def _floor(share: float, rows: float) -> float:
    return min(_FLOOR * np.sqrt(share / rows), share / 3)


def _equalising_shift(logits: np.ndarray, t: np.ndarray, w: np.ndarray) -> float:
    """Return the change of the logits at which both arms' inverse-probability weights have the same sum.

    Any difference between the sums multiplies the outcome's mean in the error of IPW.
    """
    treated_odds, control_odds = (w * t) @ np.exp(-logits), (w * (1 - t)) @ np.exp(logits)
    gap = w @ (2 * t - 1)
    factor = (gap + np.sqrt(gap**2 + 4 * treated_odds * control_odds)) / (2 * control_odds)
    return float(np.clip(np.log(factor), -_LARGEST_SHIFT, _LARGEST_SHIFT))


def fit_regression_start(design: Blocks[Design], schema: Schema, rule: Rule, arms: Arms) -> TermModel:
    low = logit(_TINY if rule.name == "att" else _floor(arms.rate, arms.total / arms.unit))
    high = -logit(_TINY if rule.name == "atc" else _floor(1 - arms.rate, arms.total / arms.unit))
    weights_both_arms = rule.name not in ("att", "atc")

    def fit(rows: Design) -> TermModel:
        problem = Regression(rows.X.values, level_counts(schema), rows.t.astype(float), rows.w, True, rows.groups)
        model, logits = fit_terms(problem, _TASTE, float(low), float(high))
        shift = _equalising_shift(logits, rows.t, rows.w) if weights_both_arms else 0.0
        return replace(model, core=Combination([*model.core.terms, ()], [*model.core.coefficients, shift]))

    return fit_on_sample(design, schema, fit)
