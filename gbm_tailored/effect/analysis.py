"""The analysis, from a validated study to its result. It does not know where the rows live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..cross_fitting.backend import Backend
from ..cross_fitting.fitting import CrossFitter
from ..diagnostics import checks
from ..diagnostics.copies import check_no_copies
from ..diagnostics.overlap import scarce_share
from ..diagnostics.tables import diagnose_sample
from ..estimators.bounds import apply_bound
from ..estimators.formulas import estimate
from ..estimators.intervals import METHODS, Estimate, pool
from ..estimators.recalibration import CannotBalanceError, recalibrate
from ..inputs.covariates import Schema
from ..rules.base import BELOW_ONE
from ..study.blocks import Blocks
from ..study.records import FittedStudy, Study
from ..support.alerts import give
from ..support.progress import progress_bar
from .options import Options
from .result import EffectResult


@dataclass(frozen=True)
class Split:
    """The analysis of one set of folds. `raw` holds the model's scores, and `final` those behind `estimates`."""

    raw: Blocks[FittedStudy]
    final: Blocks[FittedStudy]
    estimates: dict[str, Estimate]
    rows_beyond_bound: int
    scarce_share: float
    recalibrated: bool


def cross_fit_study(
    fitter: CrossFitter, study: Blocks[Study], known: Blocks[np.ndarray] | None, options: Options
) -> Blocks[FittedStudy]:
    def checked(p: np.ndarray) -> np.ndarray:
        return options.check_scores(p, "the prediction of propensity_model (see clip=)") if p.size else p

    scores = fitter.scores(study, options.propensity_model).predictions.map(checked) if known is None else known
    outcomes = fitter.outcomes(study, options.outcome_model).predictions

    def fitted(rows: Study, predicted: tuple[np.ndarray, np.ndarray]) -> FittedStudy:
        p, (mu0, mu1) = predicted
        return FittedStudy(**rows.parts(), p=p, mu0=mu0, mu1=mu1)

    return study.combine(scores.combine(outcomes, lambda p, mu: (p, mu)), fitted)


def analyse_split(raw: Blocks[FittedStudy], options: Options) -> Split:
    final, beyond, recalibrated = raw, 0, options.recalibrate
    if recalibrated:
        try:
            final = recalibrate(raw, options.estimand)
        except CannotBalanceError:
            recalibrated = False
    if options.bound:
        final, beyond = apply_bound(final, options.bound, options.trim is not None)
    # Overlap is judged on the raw scores, whose order owes nothing to a row's own treatment.
    evidence = raw.combine(final, lambda before, after: replace(before, w=after.w))
    estimates = {method: estimate(final, method, options.estimand) for method in METHODS}
    return Split(raw, final, estimates, beyond, scarce_share(evidence, options.estimand), recalibrated)


def _average(repeats: Sequence[Blocks[FittedStudy]]) -> Blocks[FittedStudy]:
    """Return the study with the mean of the repeats' scores, predictions and weights."""
    count = len(repeats)

    def add(a: FittedStudy, b: FittedStudy) -> FittedStudy:
        return replace(a, p=a.p + b.p, w=a.w + b.w, mu0=a.mu0 + b.mu0, mu1=a.mu1 + b.mu1)

    def divide(a: FittedStudy) -> FittedStudy:
        return replace(a, p=np.minimum(a.p / count, BELOW_ONE), w=a.w / count, mu0=a.mu0 / count, mu1=a.mu1 / count)

    total = repeats[0]
    for other in repeats[1:]:
        total = total.combine(other, add)
    return total.map(divide)


def _conclude(splits: Sequence[Split], first: CrossFitter, schema: Schema, options: Options) -> EffectResult:
    estimand = options.estimand
    shown = _average([split.final for split in splits])
    scarce = float(np.mean([split.scarce_share for split in splits]))
    diagnostics = diagnose_sample(shown, estimand, schema.expanded_labels(), scarce)
    found = [
        *checks.poor_overlap(diagnostics, estimand),
        *checks.failed_recalibration(options.recalibrate and not all(split.recalibrated for split in splits)),
        *checks.heavy_rows(diagnostics),
    ]
    give(found)

    def per_row(rows: FittedStudy, raw: FittedStudy) -> dict[str, np.ndarray]:
        weights = np.add(*rows.arm_weights(estimand))
        return {"propensity": rows.p, "raw_propensity": raw.p, "mu0": rows.mu0, "mu1": rows.mu1, "weights": weights}

    columns = shown.combine(_average([split.raw for split in splits]), per_row)
    columns = columns.combine(first.folds, lambda row, folds: row | {"fold": folds.held_out_in.astype(int)})
    estimates = {method: pool([split.estimates[method] for split in splits]) for method in METHODS}
    beyond = max(split.rows_beyond_bound for split in splits)
    n_control, n_treated = shown.sum(lambda rows: np.bincount(rows.t, minlength=2)).tolist()
    return EffectResult(
        **estimates,
        **first.backend.columns(columns),
        estimand=estimand,
        diagnostics=diagnostics,
        warnings=tuple(map(str, found)),
        n_treated=n_treated,
        n_control=n_control,
        n_folds=first.count,
        repeats=len(splits),
        score_source=options.score_source,
        recalibrated=any(split.recalibrated for split in splits),
        clip=options.clip,
        trim=options.trim,
        n_clipped=beyond if options.clip else 0,
        n_trimmed=beyond if options.trim else 0,
    )


def run_analysis(
    backend: Backend, study: Blocks[Study], schema: Schema, known: Blocks[np.ndarray] | None, options: Options
) -> EffectResult:
    """Cross-fit, estimate, diagnose and warn. `known` holds the scores, if they are given."""
    check_no_copies(study, schema)
    fitters = [CrossFitter(backend, backend.deal(study, options.folds, seed), seed) for seed in options.seeds]
    fits = sum(fitter.count for fitter in fitters) * (2 if known is None else 1)
    with progress_bar(fits, options.progress) as bar:
        raws = [cross_fit_study(replace(fitter, tick=bar.update), study, known, options) for fitter in fitters]
    return _conclude([analyse_split(raw, options) for raw in raws], fitters[0], schema, options)
