"""From a table to a treatment effect in one call."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._core.inputs.request import Request
from ..._core.types import Classifier, ColumnOrName, Regressor, Seed, TableLike
from ...weighting.cross_fitting.folds import FoldsLike
from ..pipeline.arguments import (
    Arguments,
    MemoryOptions,
    OutcomeOptions,
    StudyOptions,
    TwoArmOptions,
    takes,
    with_defaults,
)
from ..pipeline.options import InMemory, Source, check_options, request_fields
from ..pipeline.run import analyse
from .assembly import effect_result
from .result import EffectResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class EffectOptions(StudyOptions, TwoArmOptions, OutcomeOptions, MemoryOptions, total=False):
    """The keyword options of `estimate_effect`."""


def study_effect(source: Source, t: ColumnOrName, y: ColumnOrName, arguments: Arguments) -> EffectResult:
    """Run `estimate_effect`, wherever the rows live."""
    options = check_options(arguments, source.booster)
    request = Request(t, {"outcome": y}, **request_fields(arguments))
    reading = source.read(request, options)
    return effect_result(analyse(reading, options))


@takes(EffectOptions)
def estimate_effect(
    X: TableLike,
    t: ColumnOrName,
    y: ColumnOrName,
    propensity_model: Classifier | None = None,
    outcome_model: Regressor | None = None,
    folds: FoldsLike = 5,
    random_state: Seed = 0,
    **options: Unpack[EffectOptions],
) -> EffectResult:
    """Cross-fit scores and outcomes on the same folds, and return IPW, Hajek and AIPW estimates.

    Parameters
    ----------
    X : pandas or Polars frame, array or sparse matrix of shape (n, d)
        With a frame, `t`, `y`, `sample_weight`, `groups` and `propensity` may be column names.
    t, y : arrays of shape (n,), or column names
        The treatment and the outcome.
    **options
        The options that all studies share.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> y = 2 * t + X[:, 0] + rng.normal(size=2000)
    >>> round(gt.estimate_effect(X, t, y).aipw.estimate)
    2
    """
    arguments = with_defaults(
        options, propensity_model=propensity_model, outcome_model=outcome_model, folds=folds, random_state=random_state
    )
    return study_effect(InMemory(X), t, y, arguments)
