"""The analysis of three or more arms, each over the same population.

Each arm's mean comes from an analysis of that arm against all the others, on shared folds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.inputs.request import MAX_ARMS
from ..._core.inputs.validation import format_values
from ..._core.rows.records import Study
from ..._core.runtime import progress_bar
from ...weighting.cross_fitting.dealing import cross_fitters
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.reading import Reading
from ...weighting.cross_fitting.screening import screen
from ...weighting.diagnostics import checks
from ...weighting.diagnostics.balance import Moments
from ...weighting.diagnostics.clusters import rows_per_unit
from ...weighting.diagnostics.tables import Diagnostics, tabulate
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import ArmMean, contrast, covariance
from ...weighting.estimators.subgroups import equality_p_value
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.review import confounding_cluster, outcome_given_away, outcomes_never_seen, remaining_bias, remedies_for
from ..pipeline.run import check_outcomes_remain
from ..pipeline.split import Split, analyse_split, cross_fit_study

#: An arm's mean reweights that arm alone, by 1/p. Of the two-arm estimands this one does the same, so its rule,
#: its recalibration and its checks of the weights serve.
ONE_ARM = "atc"


@dataclass(frozen=True)
class _ArmFit:
    """One arm against the rest, on one set of folds. `fitting` holds the rows that the outcome model learnt from."""

    fitting: Fitting
    split: Split
    mean: ArmMean


@dataclass(frozen=True)
class ArmsAnalysis:
    """Each dict is keyed by the arms' labels. The `alerts` have not been given yet."""

    reference: Any
    effects: dict[Any, Estimate]
    means: dict[Any, Estimate]
    rows: dict[Any, int]
    equality_p_value: float
    diagnostics: dict[Any, Diagnostics]
    alerts: list[Warning]


def _fit_arm(fitter: CrossFitter, reading: Reading, options: Options, arm: int, partner: int) -> _ArmFit:
    """The outcome model shares what it learns between two arms, so it sees only `arm` and its `partner`."""

    def against_rest(rows: Study) -> Study:
        return replace(rows, t=(rows.t == arm).astype(np.int64))

    pair = reading.study.map(lambda rows: replace(against_rest(rows), w=rows.w * np.isin(rows.t, (arm, partner))))
    check_outcomes_remain(pair, [fitter])
    known = None if reading.known is None else reading.known.map(lambda scores: scores[:, arm])
    fit = cross_fit_study(fitter, reading.study.map(against_rest), known, options, pair)
    split = analyse_split(fit.study, options, fit.own_outcomes)
    return _ArmFit(Fitting(pair, known, options, [fitter], [fit]), split, split.mean(1, "ate"))


def _review(label: Any, fit: _ArmFit, estimate: Estimate, moments: Moments) -> list[Warning]:
    split, scarce = fit.split, fit.split.scarce_share()
    remedies = remedies_for(fit.fitting.options, fit.fitting.fitters[0].backend, two_arms=False)
    found = [
        *checks.poor_overlap(scarce, scarce, ONE_ARM, list, remedies.overlap),
        *checks.poor_balance(moments, rows_per_unit(split.final), remedies.balance),
        *checks.miscalibrated(split.final, ONE_ARM, remedies.calibration),
        *outcomes_never_seen(fit.fitting, split, "ate", arms=(1,)),
        *checks.few_events(split.events, arms=(1,)),
        *checks.rough_interval(estimate),
        *confounding_cluster(fit.fitting, split, ONE_ARM, estimate),
        *remaining_bias(fit.fitting, split, estimate, {1: 1.0}),
    ]
    return [type(warning)(f"Arm {label!r}, as treated against all others: {warning}") for warning in found]


def _equality(repeats: Sequence[list[ArmMean]], dof: float) -> float:
    values = np.array([[mean.value[0] for mean in means] for means in repeats])
    within = np.mean([covariance(means) for means in repeats], axis=0)
    return equality_p_value(values.mean(axis=0), within + np.cov(values.T, ddof=0), dof)


def check_shared_population(estimand: str) -> None:
    if estimand != "ate":
        raise ValueError(
            f"estimand={estimand!r} would give each contrast a population of its own, so compare_arms offers only "
            '"ate"; for another, call estimate_effect on the rows of two arms'
        )


def _check_arms(reading: Reading, reference: Any, name: str, folds: Any) -> None:
    labels, count = reading.arms, len(reading.arms)
    if count < 2:
        raise ValueError(f"{name} must have from 2 to {MAX_ARMS} values, but has {count}: {format_values(labels)}")
    if reference not in labels:
        raise ValueError(f"reference={reference!r} is not one of the arms in {name}: {format_values(labels, 12)}")
    least = max(2, folds) if isinstance(folds, (int, np.integer)) else 2
    sizes = reading.study.sum(lambda rows: np.bincount(rows.t, rows.sizes(), count).astype(int))
    for label, size in zip(labels, sizes, strict=True):
        if size < least:
            raise ValueError(
                f"arm {label!r} has too few rows of positive weight for the folds: {size}; merge it with another"
            )


def analyse_arms(reading: Reading, options: Options, reference: Any, name: str) -> ArmsAnalysis:
    """Cross-fit, estimate and check. `reference` defaults to the first arm, and `name` names the treatment."""
    labels, count = reading.arms, len(reading.arms)
    reference = labels[0] if reference is None else reference
    _check_arms(reading, reference, name, options.folds)
    base = labels.index(reference)
    alerts = screen(reading, base)

    weights = reading.study.sum(lambda rows: np.bincount(rows.t, rows.w, count).astype(float))
    largest_other = int(np.argmax(weights * (np.arange(count) != base)))
    partners = [largest_other if arm == base else base for arm in range(count)]
    fitters = cross_fitters(reading, options)
    steps = count * sum(fitter.count for fitter in fitters) * (2 if reading.known is None else 1)
    with progress_bar(steps, options.progress) as bar:
        fit = partial(_fit_arm, reading=reading, options=options)
        repeats = [
            [fit(replace(fitter, tick=bar.update), arm=arm, partner=partners[arm]) for arm in range(count)]
            for fitter in fitters
        ]

    def pooled(slopes: dict[int, float], method: str) -> Estimate:
        by_repeat = [[fits[arm].mean for arm in slopes] for fits in repeats]
        return pool([contrast(means, list(slopes.values()), method, "ate") for means in by_repeat])

    means = {label: pooled({arm: 1}, "mean_treated") for arm, label in enumerate(labels)}
    effects = {label: pooled({base: -1, arm: 1}, "aipw") for arm, label in enumerate(labels) if arm != base}
    first, diagnostics = dict(zip(labels, repeats[0], strict=True)), {}
    leaks = (outcome_given_away(first[label].fitting, effect) for label, effect in effects.items())
    alerts += next(filter(None, leaks), [])
    for label, arm_fit in first.items():
        moments = Moments.of(arm_fit.split.final, ONE_ARM, reading.backend.schema.expanded_labels())
        diagnostics[label] = tabulate(arm_fit.split.final, ONE_ARM, moments, arm_fit.split.scarce_share())
        alerts += _review(label, arm_fit, means[label], moments)
    dof = min(effect.degrees_of_freedom for effect in effects.values())
    equality = _equality([[arm_fit.mean for arm_fit in fits] for fits in repeats], dof)
    sizes = reading.study.sum(lambda rows: np.bincount(rows.t, rows.multiplicity(), count).astype(int))
    rows = dict(zip(labels, sizes.tolist(), strict=True))
    return ArmsAnalysis(reference, effects, means, rows, equality, diagnostics, alerts)
