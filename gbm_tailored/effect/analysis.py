"""The analysis, from a validated study to its result. It does not know where the rows live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..analysis.fitting_record import Fitting
from ..analysis.options import Options
from ..analysis.review import review
from ..analysis.split import Split, analyse_split, average, cross_fit_study
from ..cross_fitting.backend import Backend
from ..cross_fitting.fitting import CrossFitter
from ..cross_fitting.folds import Folds, training_rows
from ..diagnostics.balance import Moments
from ..diagnostics.copies import check_no_copies
from ..diagnostics.repeated_rows import repeated_rows
from ..diagnostics.suspects import suspect_columns
from ..diagnostics.tables import tabulate
from ..estimators.intervals import METHODS, pool
from ..inputs.covariates import similar_labels
from ..inputs.roles import Roles
from ..inputs.validation import ARM_NAMES
from ..results.follow_ups import FollowUps
from ..results.result import EffectResult
from ..study.blocks import Blocks
from ..study.records import FittedStudy, Study
from ..support.alerts import give
from ..support.extras import versions
from ..support.progress import progress_bar


def check_outcomes_remain(study: Blocks[Study], fitters: Sequence[CrossFitter]) -> None:
    """Require that every fold can learn the outcome in both arms, although some outcomes are missing."""
    for fitter in fitters:
        for fold in range(fitter.count):
            totals = training_rows(study, fitter.folds, fold).sum(lambda rows: rows.with_outcome().arm_totals())
            for arm in np.flatnonzero(totals == 0):
                raise ValueError(f"the outcome is missing in all, or nearly all, rows of the {ARM_NAMES[arm]} arm")


def _fit(backend: Backend, study: Blocks[Study], known: Blocks[np.ndarray] | None, options: Options) -> Fitting:
    fitters = [CrossFitter(backend, backend.deal(study, options.folds, seed), seed) for seed in options.seeds]
    if options.response_model is not None:
        check_outcomes_remain(study, fitters)
    count = sum(fitter.count for fitter in fitters) * (2 if known is None else 1)
    with progress_bar(count, options.progress) as bar:
        fits = [cross_fit_study(replace(fitter, tick=bar.update), study, known, options) for fitter in fitters]
    study.each(lambda rows: rows.X.forget())
    return Fitting(study, known, replace(options, folds=None), fitters, fits)  # The folds may be a spent generator.


def _row_columns(
    shown: Blocks[FittedStudy], splits: Sequence[Split], folds: Blocks[Folds]
) -> Blocks[dict[str, np.ndarray]]:
    estimand = splits[0].estimand

    def per_row(rows: FittedStudy, raw: FittedStudy) -> dict[str, np.ndarray]:
        columns = {"propensity": rows.p, "raw_propensity": raw.p, "mu0": rows.mu0, "mu1": rows.mu1}
        # They are copies, so that a user who changes them does not change what the result computes later.
        return {name: values.copy() for name, values in columns.items()} | {
            "weights": np.add(*rows.arm_weights(estimand))
        }

    columns = shown.combine(average([split.raw for split in splits]), per_row)
    return columns.combine(folds, lambda row, dealt: row | {"fold": dealt.held_out_in.astype(int)})


def run_analysis(
    backend: Backend, study: Blocks[Study], known: Blocks[np.ndarray] | None, options: Options, roles: Roles
) -> EffectResult:
    """Cross-fit, estimate, diagnose and warn. `known` holds the scores, if they are given."""
    schema, estimand = backend.schema, options.estimand
    check_no_copies(study, schema)
    fitting = _fit(backend, study, known, options)
    splits = [analyse_split(fit.study, options, fit.smooth_outcomes) for fit in fitting.fits]
    by_split = [split.main_estimates() for split in splits]
    estimates = {method: pool([found[method] for found in by_split]) for method in METHODS}

    shown = average([split.final for split in splits])
    moments = Moments.of(shown, estimand, schema.expanded_labels())
    diagnostics = tabulate(shown, estimand, moments, float(np.mean([split.scarce_share() for split in splits])))
    found = suspect_columns(study, schema) + repeated_rows(study)
    found += review(fitting, splits, estimates["aipw"], diagnostics, moments)
    give(found)

    first, beyond = fitting.fitters[0], max(split.rows_beyond_bound for split in splits)
    n_control, n_treated = study.sum(lambda rows: np.bincount(rows.t, minlength=2)).tolist()
    return EffectResult(
        **estimates,
        **backend.columns(_row_columns(shown, splits, first.folds)),
        estimand=estimand,
        diagnostics=diagnostics,
        warnings=tuple(map(str, [*similar_labels(schema), *found])),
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
        covariates=tuple(schema.label(j) for j in range(schema.width)),
        n_missing_outcome=int(study.sum(lambda rows: 0 if rows.observed is None else np.count_nonzero(~rows.observed))),
        roles=roles,
        settings=options.describe(),
        versions=versions(),
        _follow_ups=FollowUps(splits, schema, backend.index, backend.columns),
        _fitting=fitting,
    )
