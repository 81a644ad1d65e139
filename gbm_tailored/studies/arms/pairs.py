"""Two arms of a comparison in the form of a two-arm study, so that every follow-up of an effect applies to them.

The effect describes all rows, so those of the other arms stay, as rows whose outcome is missing. The score is the
chance of the treated arm given one of the two, and the weight for missing outcomes is 1 over the chance of either.
Their product is each arm's own inverse-probability weight, so AIPW on these rows is the comparison's estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import FittedStudy, Study
from ..._core.types import BoolArray, FloatArray
from ...plugin.rules.base import BELOW_ONE
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.other_models import RowReader
from ...weighting.estimators.rare_events import count_events
from ..pipeline.fitting_record import Fitting
from ..pipeline.fixed_effects import weight_within_clusters
from ..pipeline.split import CrossFit, Split

#: In the fit of one arm against the rest, that arm is the treated one.
_OWN_ARM = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class PairRows(FittedStudy):
    """All the rows of a comparison, for two of its arms. A row of another arm has `t` = 0 and no outcome."""

    in_pair: BoolArray
    #: Each row's chance of being in one of the two arms.
    pair_chance: FloatArray


def _score_within_pair(control_chance: FloatArray, treated_chance: FloatArray) -> FloatArray:
    score = safe_divide(treated_chance, control_chance + treated_chance, 0.5)
    return score.clip(1 - BELOW_ONE, BELOW_ONE)


def _pair_rows(control: FittedStudy, treated: FittedStudy) -> PairRows:
    """Merge the rows of two fits, each of one arm against the rest."""
    is_treated = treated.t == _OWN_ARM
    in_pair = is_treated | (control.t == _OWN_ARM)
    observed = in_pair if treated.observed is None else in_pair & treated.observed
    pair_chance = control.p + treated.p
    response_weight = safe_divide(1.0 * observed, pair_chance)
    if treated.response_weight is not None and control.response_weight is not None:
        response_weight *= np.where(is_treated, treated.response_weight, control.response_weight)

    loose_p = None
    if control.loose_p is not None or treated.loose_p is not None:
        # A standard error reads only the weight that a row has in its own arm.
        loose_p = np.where(is_treated, treated.loosened().p / pair_chance, 1 - control.loosened().p / pair_chance)
    merged = {
        "y": np.where(observed, treated.y, 0.0),
        "observed": observed,
        "p": _score_within_pair(control.p, treated.p),
        "loose_p": loose_p,
        "response_weight": response_weight,
        "mu0": control.mu1,
        "mu1": treated.mu1,
        "doubt0": control.doubt1,
        "doubt1": treated.doubt1,
    }
    return PairRows(**treated.parts() | merged, in_pair=in_pair, pair_chance=pair_chance)


def pair_split(control: Split, treated: Split) -> Split:
    """Return the two-arm analysis of one repeat, from those of each arm against the rest."""
    final: Blocks[FittedStudy] = control.final.combine(treated.final, _pair_rows)
    if treated.within_clusters:
        # The treated arm's outcome model learnt from just this pair, and gives both arms the same levels.
        final = final.combine(treated.final, lambda rows, own: replace(rows, mu0=own.mu0))
        final = weight_within_clusters(final, "ate")
    return replace(
        treated,
        estimand="ate",
        raw=control.raw.combine(treated.raw, _pair_rows),
        final=final,
        rows_beyond_bound=control.rows_beyond_bound + treated.rows_beyond_bound,
        recalibrated=control.recalibrated or treated.recalibrated,
        events=count_events(final, "ate"),
    )


@dataclass(frozen=True)
class _PairModels:
    """One fold's models of two arms, each against the rest."""

    control: FoldModel
    treated: FoldModel
    #: How both get their rows, if they are a user's models.
    read: RowReader | None

    @classmethod
    def for_each_fold(cls, control: Sequence[FoldModel], treated: Sequence[FoldModel]) -> list[Any]:
        return [cls(one, other, getattr(one, "read", None)) for one, other in zip(control, treated, strict=True)]

    def _predictions(self, data: Covariates) -> list[FloatArray]:
        models: list[Any] = [self.control, self.treated]
        if self.read is not None:
            models = [replace(model, read=self.read) for model in models]
        return [model.predict(data) for model in models]


class ArmClassifiers(NamedTuple):
    """One fold's fitted classifiers of the reference arm against the rest, and of the other arm against the rest."""

    control: Any
    treated: Any


class PairScores(_PairModels):
    @property
    def classifier(self) -> ArmClassifiers:
        return ArmClassifiers(self.control.classifier, self.treated.classifier)  # type: ignore[attr-defined]

    def predict(self, data: Covariates) -> FloatArray:
        """Return each row's chance of the treated arm, given that it is in one of the two."""
        return _score_within_pair(*self._predictions(data))


class PairOutcomes(_PairModels):
    def predict(self, data: Covariates) -> FloatArray:
        """Return the predicted outcomes in the reference arm and in the other, shape (2, n)."""
        return np.array([outcomes[_OWN_ARM] for outcomes in self._predictions(data)])


def _pair_fit(control: CrossFit, treated: CrossFit) -> CrossFit:
    own_outcomes = None
    if control.own_outcomes is not None and treated.own_outcomes is not None:
        own_outcomes = control.own_outcomes.combine(
            treated.own_outcomes, lambda one, other: np.array([one[_OWN_ARM], other[_OWN_ARM]])
        )
    score_models = PairScores.for_each_fold(control.score_models, treated.score_models)
    outcome_models = PairOutcomes.for_each_fold(control.outcome_models, treated.outcome_models)
    study = control.study.combine(treated.study, _pair_rows)
    return CrossFit(study, score_models, outcome_models, own_outcomes=own_outcomes)


def _as_observed(rows: FittedStudy) -> Study:
    return Study(**{name: getattr(rows, name) for name in Study.__dataclass_fields__})


def pair_fitting(control: Sequence[Fitting], treated: Sequence[Fitting], splits: Sequence[Split]) -> Fitting:
    """Return the models of two arms as those of one study. Each argument has an entry for each repeat."""
    rows = splits[0].raw
    return Fitting(
        study=rows.map(_as_observed),
        known=None if treated[0].known is None else rows.map(lambda block: block.p),
        options=replace(treated[0].options, estimand="ate"),
        fitters=[fitting.fitters[0] for fitting in treated],
        fits=[_pair_fit(one.fits[0], other.fits[0]) for one, other in zip(control, treated, strict=True)],
    )
