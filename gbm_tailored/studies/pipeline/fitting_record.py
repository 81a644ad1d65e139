"""What a result keeps of the fitting: the models, and the means to fit again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.importance import permutation_importances
from .options import Options, default_rule
from .split import CrossFit, Split, analyse_split, cross_fit_study

#: A warning names the covariates that have 5% of a model's importance.
_LEADING_SHARE = 0.05
#: Shuffling costs the square of the columns. Up to 10,000 are shuffled on request, and 2,500 for a warning.
_MOST_SHUFFLED, _MOST_SEARCHED = 10_000, 2500


def _reads_frames(models: Sequence[FoldModel]) -> bool:
    return getattr(getattr(models[0], "read", None), "frame", None) is not None


@dataclass(frozen=True)
class Fitting:
    """There is a fitter and a fit for each repeat."""

    study: Blocks[Study]
    known: Blocks[np.ndarray] | None
    options: Options
    fitters: Sequence[CrossFitter]
    fits: Sequence[CrossFit]

    def importances(self, models: Sequence[FoldModel]) -> np.ndarray:
        """Return the importances under the first repeat's `models`; NaN if there are none, or if they read frames."""
        if not models or _reads_frames(models):
            return np.full(self.fitters[0].backend.schema.width, np.nan)
        if (width := self.fitters[0].backend.schema.width) > _MOST_SHUFFLED:
            raise ValueError(f"{width:,} columns are too many to shuffle; see the importances of propensity_models")
        return permutation_importances(self.study, self.fitters[0].folds, models)

    def leading_covariates(self, models: Sequence[FoldModel]) -> list[str]:
        schema = self.fitters[0].backend.schema
        if schema.width > _MOST_SEARCHED:
            return []
        shares = np.nan_to_num(self.importances(models))
        return [schema.label(j) for j in np.argsort(-shares, kind="stable")[:5] if shares[j] >= _LEADING_SHARE]

    def refit_without(self, columns: list[int], kept: Blocks[Study]) -> Split:
        """Repeat the first split's analysis on the rows `kept`, as if these covariates had not been measured.

        Known scores cannot forget a covariate, so the default model takes their place.
        """
        fit = self.fits[0]
        if any(models and _reads_frames(models) for models in (fit.score_models, fit.outcome_models)):
            raise ValueError(
                "a benchmark must refit without the covariates, but a model here picks its own columns from the "
                "frame; run estimate_effect without them, and compare"
            )
        study = self.study.map(lambda rows: replace(rows, X=rows.X.without(columns)))
        options = replace(self.options, trim=None)
        if self.known is not None:
            model = options.booster(default_rule(options.estimand), n_jobs=options.n_jobs)
            options = replace(options, propensity_model=model, recalibrate=True)
        short = cross_fit_study(self.fitters[0], study, None, replace(options, trim=self.options.trim))
        raw = short.study.combine(kept, lambda rows, final: replace(rows, w=final.w))
        return analyse_split(raw, options, short.own_outcomes)
