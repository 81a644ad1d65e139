"""Compare three or more arms, each over the same population.

Each arm's mean comes from a two-arm analysis of that arm against all the others, on shared folds. Only the arm's own
rows are reweighted, by 1/p, which is what the ATC does too; so the ATC's rule, recalibration and checks serve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..analysis.fitting_record import Fitting
from ..analysis.options import Options, check_options
from ..analysis.review import outcome_given_away, outcomes_never_seen, remaining_bias
from ..analysis.split import Split, analyse_split, cross_fit_study
from ..cross_fitting.fitting import CrossFitter
from ..cross_fitting.folds import make_folds
from ..cross_fitting.memory import MemoryBackend
from ..diagnostics import checks
from ..diagnostics.balance import Moments
from ..diagnostics.copies import check_no_copies
from ..diagnostics.repeated_rows import repeated_rows
from ..diagnostics.suspects import suspect_columns
from ..estimators.formulas import arm_mean
from ..estimators.influence import Linearised, as_estimate, spread_of
from ..estimators.intervals import Estimate, pool
from ..estimators.subgroups import equality_p_value
from ..inputs.covariates import learn
from ..inputs.labels import spelling_variants
from ..inputs.outcome import read_outcome
from ..inputs.roles import describe, resolve
from ..inputs.validation import check_aligned, check_groups, check_weights, distinct_values, listing
from ..models.classifiers.lgbm import TailoredLGBMClassifier
from ..results.comparison import ArmComparison
from ..study.blocks import Blocks
from ..study.records import Scored, Study
from ..support.alerts import give
from ..support.progress import progress_bar
from .analysis import check_outcomes_remain

#: Each arm costs a whole analysis, and more values than this are probably a dose.
MAX_ARMS = 50


@dataclass(frozen=True)
class _ArmMean:
    #: Its study is the rows from which the outcome model has learnt.
    fitting: Fitting
    split: Split
    value: float
    influence: np.ndarray
    weights: np.ndarray
    added_variance: float

    @classmethod
    def of(cls, fitting: Fitting, split: Split) -> _ArmMean:
        mean, rows = arm_mean(split.final, "ate", 1), split.final.only()
        added = 0.0 if split.events is None else split.events.added_variance()[1]
        return cls(fitting, split, mean.value, mean.influence(rows), rows.arm_weights("ate")[1], added)

    def estimate(self) -> Estimate:
        mean = Linearised(self.value, lambda _: self.influence, (0.0, 1.0))
        return as_estimate(mean, self.split.final, "mean_treated", "ate", np.array([0, self.added_variance]))

    def against(self, reference: _ArmMean) -> Estimate:
        rows = self.split.final.only()
        # Under scores of 1/2, these response weights give each of the two arms its own weights, and other rows none.
        both = Scored(t=rows.t, w=np.sign(rows.w), groups=rows.groups, p=np.full(len(rows.t), 0.5))
        both = replace(both, response_weight=self.weights + reference.weights)
        effect = Linearised(self.value - reference.value, lambda _: self.influence - reference.influence)
        return as_estimate(
            effect, Blocks(both), "aipw", "ate", np.array([reference.added_variance, self.added_variance])
        )


def _fit_arms(fitter: CrossFitter, study: Study, reference: int, options: Options) -> list[_ArmMean]:
    """`study.t` holds the arms' codes."""
    sizes, means = np.bincount(study.t, study.w), []
    for arm in range(len(sizes)):
        # The outcome model shares what it learns between two arms, and a mixture of arms would mislead it.
        partner = reference if arm != reference else int(np.argmax(sizes * (np.arange(len(sizes)) != arm)))
        against_rest = replace(study, t=(study.t == arm).astype(np.int64))
        pair = Blocks(replace(against_rest, w=study.w * np.isin(study.t, (arm, partner))))
        check_outcomes_remain(pair, [fitter])
        fit = cross_fit_study(fitter, Blocks(against_rest), None, options, pair)
        split = analyse_split(fit.study, options, fit.smooth_outcomes)
        means.append(_ArmMean.of(Fitting(pair, None, options, [fitter], [fit]), split))
    return means


def _review(label: Any, mean: _ArmMean, estimate: Estimate) -> list[Warning]:
    split = mean.split
    scarce, labels = split.scarce_share(), split.final.only().X.schema.expanded_labels()
    found = [
        *checks.poor_overlap(scarce, scarce, "atc", list, advice="merging arms, or a narrower population"),
        *checks.poor_balance(Moments.of(split.final, "atc", labels), checks.rows_per_unit(split.final)),
        *checks.miscalibrated(split.final, "atc"),
        *outcomes_never_seen(mean.fitting, split, "ate", arms=(1,)),
        *checks.few_events(split.events, arms=(1,)),
        *checks.few_clusters(estimate),
        *remaining_bias(mean.fitting, split, estimate, partial(arm_mean, arm=1)),
    ]
    return [type(warning)(f"Arm {label!r}, as treated against all others: {warning}") for warning in found]


def _equality(repeats: Sequence[list[_ArmMean]], dof: float) -> float:
    def covariance(means: list[_ArmMean]) -> np.ndarray:
        influences = np.column_stack([mean.influence for mean in means])
        spread = spread_of(means[0].split.final, lambda _: influences, "ate")
        return spread.covariance + np.diag([mean.added_variance for mean in means])

    values = np.array([[mean.value for mean in means] for means in repeats])
    return equality_p_value(
        values.mean(axis=0), np.mean(list(map(covariance, repeats)), axis=0) + np.cov(values.T, ddof=0), dof
    )


def _check_arms(labels: list[Any], rows: np.ndarray, reference: Any, name: str, folds: Any) -> None:
    if not 2 <= len(labels) <= MAX_ARMS:
        raise ValueError(f"{name} must have from 2 to {MAX_ARMS} values, but has {len(labels)}: {listing(labels)}")
    if reference not in labels:
        raise ValueError(f"reference={reference!r} is not one of the arms in {name}: {listing(labels, 12)}")
    least = max(2, folds) if isinstance(folds, (int, np.integer)) else 2
    for label, count in zip(labels, rows, strict=True):
        if count < least:
            raise ValueError(
                f"arm {label!r} has too few rows of positive weight for the folds: {count}; merge it with another"
            )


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
) -> ArmComparison:
    """Return each arm's average effect against the arm `reference`, all for the population of all rows.

    The arguments are those of `estimate_effect`. `reference` defaults to the first arm in sorted order.
    `propensity_model` is fitted to each arm against the rest. `clip` raises low scores.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1500, 2)); t = rng.choice(["drug", "placebo", "surgery"], 1500)
    >>> y = X[:, 0] + 2 * (t == "drug") + rng.normal(size=1500)
    >>> round(gt.compare_arms(X, t, y, reference="placebo")["drug"].estimate)
    2
    """
    if estimand != "ate":
        raise ValueError(
            f"estimand={estimand!r} would give each contrast a population of its own, so compare_arms offers only "
            '"ate"; for another, call estimate_effect on the rows of two arms'
        )
    options = check_options(
        booster=TailoredLGBMClassifier,
        propensity_model=propensity_model,
        outcome_model=outcome_model,
        propensity=None,
        estimand="atc",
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
    given = {"treatment": t, "outcome": y, "sample_weight": sample_weight, "groups": groups}
    names = {role: describe(role, value) for role, value in given.items()}
    X, given = resolve(X, covariates, given)
    data = learn(X)
    check_aligned({"X": X} | {names[role]: value for role, value in given.items()})
    levels, codes = distinct_values(given["treatment"], names["treatment"])
    labels = levels.tolist()
    reference = labels[0] if reference is None else reference
    y, observed = read_outcome(given["outcome"], names["outcome"], event, missing_outcome == "weight")
    w = np.ones(len(y)) if sample_weight is None else check_weights(given["sample_weight"], names["sample_weight"])
    _check_arms(labels, np.bincount(codes[w > 0], minlength=len(labels)), reference, names["treatment"], folds)
    clusters = check_groups(given["groups"], names["groups"])
    study = Study(X=data, t=codes, y=y, observed=observed, w=w / w[w > 0].mean(), groups=clusters)

    base = labels.index(reference)
    against_reference = Blocks(replace(study, t=(codes != base).astype(np.int64)))
    check_no_copies(against_reference, data.schema)
    backend = MemoryBackend.of(X, data, n_jobs)
    fitters = [CrossFitter(backend, Blocks(make_folds(folds, study, seed)), seed) for seed in options.seeds]
    with progress_bar(2 * len(labels) * sum(fitter.count for fitter in fitters), progress) as bar:
        fits = [_fit_arms(replace(fitter, tick=bar.update), study, base, options) for fitter in fitters]

    means = {label: pool([fit[k].estimate() for fit in fits]) for k, label in enumerate(labels)}
    effects = {label: pool([fit[k].against(fit[base]) for fit in fits]) for k, label in enumerate(labels) if k != base}
    found = spelling_variants(labels, names["treatment"]) + suspect_columns(against_reference, data.schema)
    found += repeated_rows(against_reference)
    leaks = [outcome_given_away(fits[0][labels.index(label)].fitting, effect) for label, effect in effects.items()]
    found += next(filter(None, leaks), [])
    for label, mean in zip(labels, fits[0], strict=True):
        found += _review(label, mean, means[label])
    give(found)
    equality = _equality(fits, min(effect.degrees_of_freedom for effect in effects.values()))
    rows = dict(zip(labels, np.bincount(codes).tolist(), strict=True))
    return ArmComparison(reference, effects, means, rows, equality, tuple(map(str, found)))
