"""The three studies, for a Dask data frame. Only sums, category levels and models reach the client."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import distributed
from numpy.typing import ArrayLike

from .._core.inputs.request import Request
from .._core.inputs.validation import check_count
from .._core.types import ColumnName, Frame, Label
from ..studies.arms.compare import study_arms
from ..studies.arms.result import ArmComparison
from ..studies.effect.estimate import study_effect
from ..studies.effect.result import EffectResult
from ..studies.pipeline.arguments import (
    FoldOptions,
    OutcomeOptions,
    ScoreModelOption,
    StudyOptions,
    TwoArmOptions,
    takes,
    with_defaults,
)
from ..studies.pipeline.options import Options
from ..studies.survival.estimate import study_survival
from ..studies.survival.request import Time
from ..studies.survival.result import SurvivalResult
from ..weighting.classifiers.boosted import BoostedClassifier
from ..weighting.classifiers.xgb import TailoredXGBClassifier
from ..weighting.reading import Reading
from .frames import read_frame

if TYPE_CHECKING:
    from typing_extensions import Unpack


class EffectOptions(FoldOptions, StudyOptions, TwoArmOptions, OutcomeOptions, total=False):
    """The keyword options of `estimate_effect`."""


class ArmsOptions(FoldOptions, StudyOptions, OutcomeOptions, total=False):
    """The keyword options of `compare_arms`."""


class SurvivalOptions(ScoreModelOption, FoldOptions, StudyOptions, TwoArmOptions, total=False):
    """The keyword options of `estimate_survival`."""


@dataclass(frozen=True)
class OnCluster:
    """The `Source` of a Dask data frame."""

    frame: Frame
    client: distributed.Client | None
    booster: type[BoostedClassifier] = TailoredXGBClassifier

    def read(self, request: Request, options: Options) -> Reading:
        if not isinstance(options.propensity_model, BoostedClassifier | None):
            raise ValueError("on Dask, propensity_model must be a TailoredXGBClassifier or a TailoredLGBMClassifier")
        check_count(options.folds, "folds", minimum=2)
        return read_frame(self.frame, request, options, self.client)


@takes(EffectOptions)
def estimate_effect(
    frame: Frame,
    t: ColumnName,
    y: ColumnName,
    propensity_model: BoostedClassifier | None = None,
    *,
    client: distributed.Client | None = None,
    **options: Unpack[EffectOptions],
) -> EffectResult:
    """Run `gbm_tailored.estimate_effect` on a Dask data frame. The result's scores and predictions are Dask series.

    Parameters
    ----------
    frame : Dask data frame
        Every column of the call is given by its name in this frame.
    t, y : column names
        The treatment and the outcome.
    client : distributed.Client, optional
        By default, the current one.
    **options
        The options that all studies share.

    Raises
    ------
    WorkerLostError
        If a worker dies while it trains a booster, or takes with it rows that cannot be computed again.
    """
    arguments = with_defaults(options, propensity_model=propensity_model)
    return study_effect(OnCluster(frame, client), t, y, arguments)


@takes(ArmsOptions)
def compare_arms(
    frame: Frame,
    t: ColumnName,
    y: ColumnName,
    propensity_model: BoostedClassifier | None = None,
    *,
    client: distributed.Client | None = None,
    reference: Label = None,
    **options: Unpack[ArmsOptions],
) -> ArmComparison:
    """Run `gbm_tailored.compare_arms` on a Dask data frame.

    Parameters
    ----------
    frame : Dask data frame
        Every column of the call is given by its name in this frame.
    t, y : column names
        The arm of each row, and the outcome.
    client : distributed.Client, optional
        By default, the current one.
    reference, propensity, estimand, clip : optional
        As in `gbm_tailored.compare_arms`.
    **options
        The options that all studies share.
    """
    arguments = with_defaults(options, propensity_model=propensity_model)
    return study_arms(OnCluster(frame, client), t, y, reference, arguments)


@takes(SurvivalOptions)
def estimate_survival(
    frame: Frame,
    t: ColumnName,
    time: ColumnName,
    status: ColumnName,
    horizon: Time,
    *,
    client: distributed.Client | None = None,
    censored: Label | Iterable[Label] = None,
    times: ArrayLike | Iterable[Time] | None = None,
    **options: Unpack[SurvivalOptions],
) -> SurvivalResult:
    """Run `gbm_tailored.estimate_survival` on a Dask data frame.

    Parameters
    ----------
    frame : Dask data frame
        Every column of the call is given by its name in this frame.
    t, time, status : column names
        The treatment, the length of follow-up, and how it ended.
    client : distributed.Client, optional
        By default, the current one.
    horizon, event, censored, times : optional, but for `horizon`
        As in `gbm_tailored.estimate_survival`.
    **options
        The options that all studies share.
    """
    return study_survival(OnCluster(frame, client), t, time, status, horizon, censored, times, with_defaults(options))
