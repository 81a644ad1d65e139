"""The steps of every study: screen, cross-fit, estimate, diagnose and review. None knows where the rows live."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy, Study
from ..._core.runtime import progress_bar
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import training_rows
from ...weighting.diagnostics.balance import Moments
from ...weighting.diagnostics.tables import Diagnostics, tabulate
from ...weighting.estimators.intervals import METHODS, Estimate, pool
from ...weighting.reading import Reading
from ...weighting.screening import screen
from .fitting_record import Fitting
from .options import Options
from .review import review
from .split import CrossFit, Split, analyse_split, average, cross_fit_study

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Analysis:
    """A finished study of two arms, before it is put in the form that the user gets."""

    reading: Reading
    options: Options
    fitting: Fitting
    #: One for each repeat.
    splits: Sequence[Split]
    #: The average of the splits' final rows.
    shown: Blocks[FittedStudy]
    estimates: dict[str, Estimate]
    diagnostics: Diagnostics
    #: The warnings, which have not been issued yet.
    alerts: list[Warning]


def check_outcomes_remain(study: Blocks[Study], fitter: CrossFitter) -> None:
    """Require that every fold can learn the outcome in both arms, although some outcomes are missing."""
    for fold in range(fitter.count):
        training = training_rows(study, fitter.folds, fold)
        totals = training.sum(lambda rows: rows.with_outcome().arm_totals())
        for arm in np.flatnonzero(totals == 0):
            raise ValueError(f"the outcome is missing in all, or nearly all, rows of the {ARM_NAMES[arm]} arm")


def fit_repeats(
    reading: Reading, options: Options, fit: Callable[[CrossFitter], Fit], score_models: int, other_models: int
) -> tuple[list[CrossFitter], list[Fit]]:
    """Assign each repeat's folds, and return their fitters with ``fit(fitter)`` of each.

    For the progress bar, `fit` fits these numbers of models in each fold. Known scores need none.
    """
    fitters = reading.cross_fitters(options.fold_plan, options.propensity_model, options.outcome_model)
    models = other_models + (score_models if reading.known is None else 0)
    folds = sum(fitter.count for fitter in fitters)
    with progress_bar(models * folds, options.progress) as bar:
        fits = [fit(replace(fitter, tick=bar.update)) for fitter in fitters]
    reading.study.each(lambda rows: rows.X.forget())
    return fitters, fits


@dataclass(frozen=True)
class Diagnosis:
    """The overlap and balance of the repeats' average rows."""

    shown: Blocks[FittedStudy]
    moments: Moments
    diagnostics: Diagnostics

    @classmethod
    def of(cls, fitting: Fitting, splits: Sequence[Split]) -> Diagnosis:
        """Diagnose the weights of all the repeats together."""
        estimand = fitting.options.estimand
        shown = average([split.final for split in splits])
        moments = Moments.of(shown, estimand, fitting.schema.expanded_labels())
        scarce_share = float(np.mean([split.scarce_share() for split in splits]))
        return cls(shown, moments, tabulate(shown, estimand, moments, scarce_share))


def conclude(
    reading: Reading, options: Options, fitting: Fitting, splits: Sequence[Split], alerts: list[Warning]
) -> Analysis:
    """Pool the repeats' estimates, diagnose and review. `alerts` are the warnings so far."""
    by_split = [split.main_estimates() for split in splits]
    estimates = {method: pool([found[method] for found in by_split]) for method in METHODS}
    diagnosis = Diagnosis.of(fitting, splits)
    alerts = alerts + review(fitting, splits, estimates["aipw"], diagnosis.diagnostics, diagnosis.moments)
    return Analysis(reading, options, fitting, splits, diagnosis.shown, estimates, diagnosis.diagnostics, alerts)


def analyse(reading: Reading, options: Options) -> Analysis:
    """Return the analysis of two arms and an uncensored outcome."""

    def fit(fitter: CrossFitter) -> CrossFit:
        if options.response_model is not None:
            check_outcomes_remain(reading.study, fitter)
        return cross_fit_study(fitter, reading.study, reading.known, options)

    alerts = screen(reading)
    fitters, fits = fit_repeats(reading, options, fit, score_models=1, other_models=1)
    splits = [analyse_split(each, options) for each in fits]
    fitting = Fitting.of(reading.study, reading.known, options, fitters, fits)
    return conclude(reading, options, fitting, splits, alerts)
