"""The checks of the outcome model: whether it leaves a bias, and whether the covariates give the outcome away."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._core.inputs.validation import format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.rows.sums import Sums
from ..._core.warnings import BiasWarning, LeakageWarning
from ..estimators.intervals import Estimate
from ..estimators.means import ArmMean, contrast
from .checks import Culprits
from .fit_quality import OutcomeFit

#: The trees may move the estimate by this many of its standard errors. They find only a part of what the terms have
#: missed, so the bias that is left can be several times the move.
_LARGEST_MOVE = 0.3
#: The move must exceed that by this many of its own standard errors. At 2, chance did so in 1% of placebo studies.
_CHANCE_MOVE = 2.5
#: The trees' moves can also cancel. So it is enough that they remove over this share of the terms' squared error, if
#: the same share of the confounding is over `_MUCH_AT_STAKE` standard errors. In placebo studies on real tables,
#: intervals covered 100% where that product was below 10, 85% from 10 to 20, and 73% from 20 to 25. On Kang and
#: Schafer's design with 20,000 rows, it is over 200.
_MUCH_FOUND = 0.12
_MUCH_AT_STAKE = 20

#: The covariates give the outcome away if they and the treatment leave under this share of its variance.
_EXACT_FIT = 1e-4
#: They also do if they leave under this share while they hide the effect. The second figure is for a 0/1 outcome.
_CLOSE_FIT = 0.01
_CLOSE_BINARY_FIT = 0.06
#: The effect is hidden if it makes under this fraction of the variance that is left.
_HIDDEN_EFFECT = 0.02


@dataclass(frozen=True)
class _ArmErrors(Sums):
    """Each arm's weighted sums: of 1, of the outcome, and of the squared errors with and without the trees."""

    weight: np.ndarray
    outcome: np.ndarray
    with_trees: np.ndarray
    without_trees: np.ndarray

    @classmethod
    def of(cls, rows: FittedStudy, smooth: np.ndarray) -> _ArmErrors:
        w = rows.with_outcome().w
        smooth_residuals = rows.y - np.where(rows.t, smooth[1], smooth[0])
        return cls(
            weight=np.bincount(rows.t, w, 2).astype(float),
            outcome=np.bincount(rows.t, w * rows.y, 2),
            with_trees=np.bincount(rows.t, w * rows.residuals() ** 2, 2),
            without_trees=np.bincount(rows.t, w * smooth_residuals**2, 2),
        )

    def found_by_trees(self, arms: list[int]) -> float:
        """Return the share of the squared error in these `arms` that the trees removed."""
        before = self.without_trees[arms].sum()
        return 1 - self.with_trees[arms].sum() / before if before else 0.0


def _move_by_trees(
    study: Blocks[FittedStudy], smooth: Blocks[np.ndarray], slopes: Mapping[int, float], estimand: str
) -> Estimate:
    """Return the change that the trees made to AIPW. It is linear, so that is AIPW of the predictions' changes."""

    def changes(rows: FittedStudy, before: np.ndarray) -> FittedStudy:
        mu0 = rows.mu0 - before[0]
        mu1 = rows.mu1 - before[1]
        return replace(rows, y=np.zeros(len(rows.y)), mu0=mu0, mu1=mu1, doubt0=None, doubt1=None)

    changed = study.combine(smooth, changes)
    means = [ArmMean.of(changed, estimand, arm) for arm in slopes]
    return contrast(means, list(slopes.values()), "aipw", estimand)


def remaining_bias(
    study: Blocks[FittedStudy], smooth: Blocks[np.ndarray], aipw: Estimate, slopes: Mapping[int, float], remedy: str
) -> list[Warning]:
    """Warn if the outcome's trees found so much that more is likely to be left.

    `smooth` holds the predictions without the trees, shape (arms, rows). `slopes` maps each arm to the derivative of
    `aipw` in its mean.
    """
    arms = list(slopes)
    errors = study.combine(smooth, _ArmErrors.of).sum(lambda part: part)
    found_by_trees = errors.found_by_trees(arms)
    unadjusted = np.dot(list(slopes.values()), errors.outcome[arms] / errors.weight[arms])
    confounding = abs(unadjusted - aipw.estimate)
    move = _move_by_trees(study, smooth, slopes, aipw.estimand)
    sure_move = abs(move.estimate) - _CHANCE_MOVE * move.std_error

    if sure_move > _LARGEST_MOVE * aipw.std_error:
        in_errors = abs(move.estimate) / aipw.std_error
        evidence = f"the outcome's trees moved the estimate by {in_errors:.1f} standard errors"
    elif found_by_trees > _MUCH_FOUND and found_by_trees * confounding > _MUCH_AT_STAKE * aipw.std_error:
        evidence = (
            f"adjustment moved the estimate by {confounding / aipw.std_error:,.0f} standard errors, and the outcome's "
            f"trees removed {found_by_trees:.0%} of the error that its regression left"
        )
    else:
        return []
    message = (
        f"Bias may remain: {evidence}, so the confounding has a shape that both models approach only slowly, and the "
        f"interval may be too narrow. {remedy}"
    )
    return [BiasWarning(message)]


def outcome_given_away(study: Blocks[FittedStudy], aipw: Estimate, culprits: Culprits) -> list[Warning]:
    """Warn if the covariates nearly determine the outcome.

    A strong baseline measure also fits closely, but it leaves the effect in view.
    """
    fit = OutcomeFit.of(study)
    if fit.variance == 0:
        return []
    unexplained = fit.unexplained_in_bulk(study)
    least_effect = max(abs(aipw.estimate) - 2 * aipw.std_error, 0)
    made_by_effect = fit.treated_share * (1 - fit.treated_share) * least_effect**2 / fit.variance

    is_exact = unexplained + made_by_effect < _EXACT_FIT
    is_close = unexplained < (_CLOSE_BINARY_FIT if fit.binary else _CLOSE_FIT)
    hides_effect = made_by_effect < _HIDDEN_EFFECT * unexplained
    if not (is_exact or (is_close and hides_effect)):
        return []
    names = culprits()
    through = f", mostly through {format_values(names)}" if names else ""
    message = (
        f"The covariates nearly determine the outcome: they leave {unexplained:.2g} of its variance{through}. A column "
        "that was measured after the treatment hides the effect. Name the pre-treatment columns in covariates=."
    )
    return [LeakageWarning(message)]
