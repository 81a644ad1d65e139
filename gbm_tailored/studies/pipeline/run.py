"""The analysis of a validated study: cross-fit, estimate, diagnose. It does not know where the rows live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy, Study
from ..._core.runtime import progress_bar
from ...weighting.cross_fitting.dealing import cross_fitters
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import training_rows
from ...weighting.cross_fitting.reading import Reading
from ...weighting.cross_fitting.screening import screen
from ...weighting.diagnostics.balance import Moments
from ...weighting.diagnostics.tables import Diagnostics, tabulate
from ...weighting.estimators.intervals import METHODS, Estimate, pool
from .fitting_record import Fitting
from .options import Options
from .review import review
from .split import Split, analyse_split, average, cross_fit_study


@dataclass(frozen=True)
class Analysis:
    """`splits` has an entry for each repeat, and `shown` is their average. The `alerts` have not been given yet."""

    reading: Reading
    options: Options
    fitting: Fitting
    splits: Sequence[Split]
    shown: Blocks[FittedStudy]
    estimates: dict[str, Estimate]
    diagnostics: Diagnostics
    alerts: list[Warning]


def check_outcomes_remain(study: Blocks[Study], fitters: Sequence[CrossFitter]) -> None:
    """Require that every fold can learn the outcome in both arms, although some outcomes are missing."""
    for fitter in fitters:
        for fold in range(fitter.count):
            totals = training_rows(study, fitter.folds, fold).sum(lambda rows: rows.with_outcome().arm_totals())
            for arm in np.flatnonzero(totals == 0):
                raise ValueError(f"the outcome is missing in all, or nearly all, rows of the {ARM_NAMES[arm]} arm")


def fit_models(reading: Reading, options: Options) -> Fitting:
    """Cross-fit the scores and the outcomes, once for each repeat."""
    study, known, fitters = reading.study, reading.known, cross_fitters(reading, options)
    if options.response_model is not None:
        check_outcomes_remain(study, fitters)
    count = sum(fitter.count for fitter in fitters) * (2 if known is None else 1)
    with progress_bar(count, options.progress) as bar:
        fits = [cross_fit_study(replace(fitter, tick=bar.update), study, known, options) for fitter in fitters]
    study.each(lambda rows: rows.X.forget())
    return Fitting(study, known, replace(options, folds=None), fitters, fits)  # The folds may be a spent generator.


def analyse(reading: Reading, options: Options) -> Analysis:
    """Cross-fit, estimate, diagnose and check."""
    alerts = screen(reading)
    fitting = fit_models(reading, options)
    splits = [analyse_split(fit.study, options, fit.own_outcomes) for fit in fitting.fits]
    by_split = [split.main_estimates() for split in splits]
    estimates = {method: pool([found[method] for found in by_split]) for method in METHODS}

    shown = average([split.final for split in splits])
    moments = Moments.of(shown, options.estimand, reading.backend.schema.expanded_labels())
    scarce_share = float(np.mean([split.scarce_share() for split in splits]))
    diagnostics = tabulate(shown, options.estimand, moments, scarce_share)
    alerts += review(fitting, splits, estimates["aipw"], diagnostics, moments)
    return Analysis(reading, options, fitting, splits, shown, estimates, diagnostics, alerts)
