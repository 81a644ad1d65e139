"""What a result keeps of the fitting: the models, and the means to fit again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.clusters import find_named_clusters
from ...weighting.cross_fitting.fitting import CrossFitter, permutation_importances, without_columns
from .options import Options, default_rule
from .split import CrossFit, Split, analyse_split, cross_fit_study

#: Cross-fits one set of folds, given the study, any known scores, and the options.
CrossFitStep: TypeAlias = Callable[[CrossFitter, Blocks[Study], Blocks[np.ndarray] | None, Options], CrossFit]

#: A warning names up to 5 covariates that each have 5% of a model's importance.
_MOST_NAMED = 5
_LEADING_SHARE = 0.05
#: Shuffling costs the square of the columns. Up to 10,000 are shuffled on request, and 2,500 for a warning.
_MOST_SHUFFLED = 10_000
_MOST_SEARCHED = 2500


def _reads_frames(models: Sequence[FoldModel]) -> bool:
    """Say if the models pick their own columns from the user's frame."""
    readers = [getattr(model, "read", None) for model in models]
    return any(getattr(read, "frame", None) is not None for read in readers)


@dataclass(frozen=True)
class Fitting:
    """A study with its options, and with a fitter and a fit for each repeat."""

    study: Blocks[Study]
    known: Blocks[np.ndarray] | None
    options: Options
    fitters: Sequence[CrossFitter]
    fits: Sequence[CrossFit]

    @classmethod
    def of(
        cls,
        study: Blocks[Study],
        known: Blocks[np.ndarray] | None,
        options: Options,
        fitters: Sequence[CrossFitter],
        fits: Sequence[CrossFit],
    ) -> Fitting:
        """Return a record that can be pickled: the folds as the user gave them may be a spent generator."""
        fits = [replace(fit, stack=None) for fit in fits]
        return cls(study, known, replace(options, folds=fitters[0].count), fitters, fits)

    @property
    def schema(self) -> Schema:
        """The columns of the covariates."""
        return self.fitters[0].backend.schema

    def importances(self, models: Sequence[FoldModel]) -> np.ndarray:
        """Return the importances under the first repeat's `models`; NaN if there are none, or if they read frames."""
        width = self.schema.width
        if not models or _reads_frames(models):
            return np.full(width, np.nan)
        if width > _MOST_SHUFFLED:
            raise ValueError(f"{width:,} columns are too many to shuffle; see the importances of propensity_models")
        return permutation_importances(self.study, self.fitters[0].folds, models)

    def leading_covariates(self, models: Sequence[FoldModel]) -> list[str]:
        """Return the names of the covariates on which the first repeat's `models` depend most."""
        if self.schema.width > _MOST_SEARCHED:
            return []
        shares = np.nan_to_num(self.importances(models))
        leading = np.argsort(-shares, kind="stable")[:_MOST_NAMED]
        return [self.schema.label(j) for j in leading if shares[j] >= _LEADING_SHARE]

    def refit_without(
        self, columns: list[int], kept: Blocks[Study], cross_fit: CrossFitStep = cross_fit_study
    ) -> Split:
        """Repeat the first split's analysis on the rows `kept`, as if these covariates had not been measured.

        Known scores cannot forget a covariate, so the default model takes their place.
        """
        if _reads_frames([*self.fits[0].score_models, *self.fits[0].outcome_models]):
            raise ValueError(
                "a benchmark must refit without the covariates, but a model here picks its own columns from the "
                "frame; run estimate_effect without them, and compare"
            )
        options = self.options
        if self.known is not None:
            model = options.booster(default_rule(options.estimand), n_jobs=options.n_jobs)
            options = replace(options, propensity_model=model, recalibrate=True)
        study = without_columns(self.study, columns)
        fitter = self.fitters[0]
        if set(find_named_clusters(self.study, self.schema).columns) <= set(columns):
            fitter = replace(fitter, within_clusters=False)
        short = cross_fit(fitter, study, None, options)
        raw = short.study.combine(kept, lambda rows, final: replace(rows, w=final.w))
        return analyse_split(replace(short, study=raw), replace(options, trim=None))
