"""One arm against the reference, as an `EffectResult`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy, Study
from ..._core.types import FloatArray
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.formulas import aipw_effect
from ...weighting.estimators.intervals import METHODS, pool
from ...weighting.estimators.sensitivity import BiasScale, BiasTerms, bias_scale
from ..effect.assembly import fields_from_rows
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.run import Diagnosis
from ..pipeline.split import CrossFit, Split, cross_fit_study
from ..results.follow_ups import FollowUps
from .analysis import ArmFit
from .pairs import pair_fitting, pair_split


@dataclass(frozen=True)
class _PairTerms(BiasTerms):
    """The residuals are those of the two arms' rows, and a row's weight is 1 over the chance of its own arm."""

    #: The two arms' share of all rows.
    pair_share: float

    def outcome_weights(self, rows: Any) -> FloatArray:
        return super().outcome_weights(rows) * rows.pair_chance

    def observed(self, rows: Any) -> FloatArray:
        return self.pair_share * super().observed(rows) * rows.in_pair / rows.pair_chance**2

    def expected(self, rows: Any) -> FloatArray:
        return self.pair_share * super().expected(rows) / rows.pair_chance


def _refit_arm(fit: ArmFit, columns: list[int]) -> Split:
    """Return one arm against the rest, fitted again without the covariates at `columns`."""

    def cross_fit(
        fitter: CrossFitter, outcome_rows: Blocks[Study], known: Blocks[np.ndarray] | None, options: Options
    ) -> CrossFit:
        all_rows = outcome_rows.combine(fit.split.raw, lambda rows, whole: replace(rows, w=whole.w))
        return cross_fit_study(fitter, all_rows, known, options, outcome_rows)

    return fit.fitting.refit_without(columns, fit.split.final, cross_fit)


@dataclass(frozen=True)
class ContrastFollowUps(FollowUps):
    """The rows of a comparison as `PairRows`."""

    def in_both_arms(self, study: Blocks[Any]) -> Blocks[FittedStudy]:
        return study.map(lambda rows: replace(rows, w=rows.w * rows.in_pair))

    def bias_scale(self, split: Split) -> BiasScale:
        rows: Blocks[Any] = split.final
        in_pair, total = rows.sum(lambda block: np.array([block.w @ block.in_pair, block.w.sum()]))
        return bias_scale(rows, split.estimate(aipw_effect, "aipw"), partial(_PairTerms, pair_share=in_pair / total))

    def refit_without(self, fitting: Fitting, columns: list[int]) -> Split:
        assert isinstance(fitting, ContrastFitting)
        return pair_split(_refit_arm(fitting.control, columns), _refit_arm(fitting.treated, columns))


@dataclass(frozen=True)
class ContrastFitting(Fitting):
    """With the first repeat's fits of the two arms, which a benchmark repeats."""

    control: ArmFit
    treated: ArmFit


def _diagnose(rows: ContrastFollowUps, fitting: ContrastFitting) -> Diagnostics:
    """Return the balance and the overlap between the two arms. The scarce share is that of the scarcer arm."""
    splits = [
        replace(each, raw=rows.in_both_arms(each.raw), final=rows.in_both_arms(each.final)) for each in rows.splits
    ]
    scarce_share = max(fitting.control.split.scarce_share(), fitting.treated.split.scarce_share())
    return replace(Diagnosis.of(fitting, splits).diagnostics, scarce_share=scarce_share)


def contrast_fields(control: Sequence[ArmFit], treated: Sequence[ArmFit]) -> dict[str, Any]:
    """Return the fields of an `EffectResult` that follow from two arms' fits in each repeat."""
    splits = [pair_split(one.split, other.split) for one, other in zip(control, treated, strict=True)]
    models = pair_fitting([fit.fitting for fit in control], [fit.fitting for fit in treated], splits)
    fitting = ContrastFitting(**vars(models), control=control[0], treated=treated[0])
    backend = fitting.fitters[0].backend
    rows = ContrastFollowUps(splits, backend.schema, backend.index, backend.columns)

    repeats = [split.main_estimates() for split in splits]
    estimates = {method: pool([repeat[method] for repeat in repeats]) for method in METHODS}
    return fields_from_rows(rows, fitting) | estimates | {"diagnostics": _diagnose(rows, fitting)}
