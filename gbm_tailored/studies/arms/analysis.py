"""The analysis of three or more arms, each over the same population.

Each arm's mean comes from an analysis of that arm against all the others, on shared folds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core.inputs.request import MAX_ARMS
from ..._core.inputs.spelling import match_label
from ..._core.inputs.validation import format_values
from ..._core.rows.blocks import side_by_side
from ..._core.rows.records import Study
from ..._core.rows.sums import by_cluster
from ..._core.types import Label
from ..._core.warnings import DataWarning
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.diagnostics.tables import Diagnostics
from ...weighting.estimators.influence import Influences
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import ArmMean, contrast, covariance
from ...weighting.estimators.subgroups import equality_p_value
from ...weighting.reading import Reading
from ...weighting.screening import screen
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.review import outcome_given_away, review
from ..pipeline.run import Diagnosis, check_outcomes_remain, fit_repeats
from ..pipeline.split import Split, analyse_split, cross_fit_study
from .pairs import pair_split

#: An arm's mean reweights that arm alone, by 1/p. Of the two-arm estimands this one does the same, so its rule,
#: its recalibration and its checks of the weights serve.
ONE_ARM = "atc"
#: An error lists this many arms.
_LISTED_ARMS = 12


@dataclass(frozen=True)
class ArmFit:
    """One arm against the rest, on one set of folds. `fitting` holds the rows that the outcome model learnt from."""

    fitting: Fitting
    split: Split


@dataclass(frozen=True)
class ArmsAnalysis:
    """A finished study of many arms. Each dict is keyed by the arms' labels."""

    reference: Label
    effects: dict[Label, Estimate]
    means: dict[Label, Estimate]
    rows: dict[Label, int]
    equality_p_value: float
    diagnostics: dict[Label, Diagnostics]
    #: The warnings, which have not been issued yet.
    alerts: list[Warning]
    #: Each arm's fit in each repeat.
    fits: dict[Label, list[ArmFit]]


def _totals_by_arm(reading: Reading, values: Callable[[Study], np.ndarray]) -> np.ndarray:
    count = len(reading.arms)
    return reading.study.sum(lambda rows: np.bincount(rows.t, values(rows), count).astype(float))


def _check_arms(reading: Reading, options: Options, reference: Label, name: str) -> None:
    """Require two arms, the `reference` among them, and in each a row for every fold. `name` names the treatment."""
    labels = reading.arms
    if len(labels) < 2:
        raise ValueError(
            f"{name} must have from 2 to {MAX_ARMS} values, but has {len(labels)}: {format_values(labels)}"
        )
    if reference not in labels:
        raise ValueError(
            f"reference={reference!r} is not one of the arms in {name}: {format_values(labels, _LISTED_ARMS)}"
        )
    least = options.fold_plan.count if options.fold_plan.is_number else 2
    for label, size in zip(labels, _totals_by_arm(reading, Study.sizes), strict=True):
        if size < least:
            raise ValueError(
                f"arm {label!r} has too few rows of positive weight for the folds: {size:.0f}; merge it with another"
            )


def _partners(reading: Reading, reference: int) -> list[int]:
    """Return the arm with which each shares its outcome model: the largest, and for that the second largest.

    So the choice of the reference changes no arm's mean. Only within clusters does the reference take the largest arm's
    place, since each arm is then compared with it in the clusters that hold both.
    """
    weights = _totals_by_arm(reading, lambda rows: rows.w)
    shared = reference if reading.clusters.are_compared_within else int(np.argmax(weights))
    weights[shared] = 0
    partners = [shared] * len(weights)
    partners[shared] = int(np.argmax(weights))
    return partners


def fit_arm(fitter: CrossFitter, reading: Reading, options: Options, arm: int, partner: int) -> ArmFit:
    """Cross-fit one arm against the rest, and adjust its scores.

    The outcome model shares what it learns between two arms, so it sees only `arm` and its `partner`.
    """

    def against_rest(rows: Study) -> Study:
        return replace(rows, t=(rows.t == arm).astype(np.int64))

    def against_partner(rows: Study) -> Study:
        return replace(against_rest(rows), w=rows.w * np.isin(rows.t, (arm, partner)))

    pair = reading.study.map(against_partner)
    check_outcomes_remain(pair, fitter)
    known = None if reading.known is None else reading.known.map(lambda scores: scores[:, arm])
    fit = cross_fit_study(fitter, reading.study.map(against_rest), known, options, pair)
    fitting = Fitting.of(pair, known, options, [fitter.silent()], [fit])
    return ArmFit(fitting, analyse_split(fit, options))


def _means_within_clusters(fits: list[ArmFit], reference: int, partner: int) -> list[ArmMean]:
    """Return one repeat's means as that of the reference, plus each arm's effect in the clusters that hold both."""
    pairs = {arm: pair_split(fits[reference].split, fit.split) for arm, fit in enumerate(fits) if arm != reference}
    base = pairs[partner].mean(0)

    def added(parts: list[Influences]) -> Influences:
        of_base, of_control, of_treated = parts
        return replace(of_treated, values=of_base.values + of_treated.values - of_control.values)

    def mean_of(arm: int) -> ArmMean:
        control = pairs[arm].mean(0)
        treated = pairs[arm].mean(1)
        influences = side_by_side([base.influences, control.influences, treated.influences]).map(added)
        return replace(treated, value=base.value + treated.value - control.value, influences=influences)

    return [base if arm == reference else mean_of(arm) for arm in range(len(fits))]


def _arm_means(fits: list[ArmFit], reference: int, partner: int) -> list[ArmMean]:
    """Return each arm's mean in one repeat. `partner` is that of the reference."""
    if fits[reference].split.within_clusters:
        return _means_within_clusters(fits, reference, partner)
    return [fit.split.mean(1, "ate") for fit in fits]


def _arms_apart(reading: Reading, reference: int) -> list[Warning]:
    """Warn of arms that cannot be compared with the reference within the clusters that the covariates name."""
    if not reading.clusters.are_compared_within:
        return []
    arms = np.arange(len(reading.arms))

    def weights(rows: Study) -> list[np.ndarray]:
        return [rows.with_outcome().w[:, None] * (rows.t[:, None] == arms)]

    meets = by_cluster(reading.study, weights, lambda totals: totals[totals[:, reference] > 0].any(axis=0))
    if meets.all():
        return []
    apart = format_values([reading.arms[arm] for arm in arms[~meets]])
    message = (
        f"The covariates name the clusters in groups, but these arms share no cluster with the reference: {apart}. "
        "Their effects cannot be told from their clusters' levels, and their intervals are too narrow. Choose another "
        "reference, or give the clusters' traits as covariates in place of their names."
    )
    return [DataWarning(message)]


def _pooled_contrast(repeats: Sequence[list[ArmMean]], slopes: dict[int, float], method: str) -> Estimate:
    """Return the sum of some arms' means times their `slopes`, pooled over the repeats."""
    estimates = []
    for means in repeats:
        chosen = [means[arm] for arm in slopes]
        estimates.append(contrast(chosen, list(slopes.values()), method, "ate"))
    return pool(estimates)


def _equality(repeats: Sequence[list[ArmMean]], degrees_of_freedom: float) -> float:
    """Return the p-value of the test that all arms have the same mean."""
    values = np.array([[mean.value[0] for mean in means] for means in repeats])
    within = np.mean([covariance(means) for means in repeats], axis=0)
    between = np.cov(values.T, ddof=0)
    return equality_p_value(values.mean(axis=0), within + between, degrees_of_freedom)


def _review(label: Label, repeats: list[ArmFit], mean: Estimate) -> tuple[Diagnostics, list[Warning]]:
    """Return one arm's diagnostics, and the warnings of the review that a study of two arms gets."""
    fitting = repeats[0].fitting
    splits = [fit.split for fit in repeats]
    diagnosis = Diagnosis.of(fitting, splits)
    found = review(fitting, splits, mean, diagnosis.diagnostics, diagnosis.moments, arms=(1,))
    named = [type(warning)(f"Arm {label!r}, as treated against all others: {warning}") for warning in found]
    return diagnosis.diagnostics, named


def analyse_arms(reading: Reading, options: Options, reference: Label, name: str) -> ArmsAnalysis:
    """Return the analysis of many arms. `reference` defaults to the first arm, and `name` names the treatment."""
    labels = reading.arms
    reference = labels[0] if reference is None else match_label(reference, labels)
    _check_arms(reading, options, reference, name)
    base = labels.index(reference)
    alerts = screen(reading)
    alerts += _arms_apart(reading, base)
    partners = _partners(reading, base)

    def fit_arms(fitter: CrossFitter) -> list[ArmFit]:
        return [fit_arm(fitter, reading, options, arm, partner) for arm, partner in enumerate(partners)]

    _, repeats = fit_repeats(reading, options, fit_arms, score_models=len(labels), other_models=len(labels))
    arm_means = [_arm_means(repeat, base, partners[base]) for repeat in repeats]
    fits = {}
    means = {}
    effects = {}
    for arm, label in enumerate(labels):
        fits[label] = [repeat[arm] for repeat in repeats]
        means[label] = _pooled_contrast(arm_means, {arm: 1}, "mean_treated")
        if arm != base:
            effects[label] = _pooled_contrast(arm_means, {base: -1, arm: 1}, "aipw")

    leaks = (outcome_given_away(fits[label][0].fitting, effect) for label, effect in effects.items())
    alerts += next(filter(None, leaks), [])
    diagnostics = {}
    for label in labels:
        diagnostics[label], found = _review(label, fits[label], means[label])
        alerts += found

    equality = _equality(arm_means, min(effect.degrees_of_freedom for effect in effects.values()))
    sizes = _totals_by_arm(reading, Study.multiplicity).astype(int)
    rows = dict(zip(labels, sizes.tolist(), strict=True))
    return ArmsAnalysis(reference, effects, means, rows, equality, diagnostics, alerts, fits)
