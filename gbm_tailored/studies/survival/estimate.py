"""From a table with a time to an event, to adjusted risk curves in one call."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ..._core.types import ColumnOrName, Label, TableLike
from ..pipeline.arguments import (
    Arguments,
    FoldOptions,
    MemoryOptions,
    ScoreModelOption,
    StudyOptions,
    TwoArmOptions,
    takes,
    with_defaults,
)
from ..pipeline.options import InMemory, Source, check_options, request_fields
from .assembly import survival_result
from .request import SurvivalRequest, Time
from .result import SurvivalResult
from .run import analyse_survival

if TYPE_CHECKING:
    from typing_extensions import Unpack


class SurvivalOptions(ScoreModelOption, FoldOptions, StudyOptions, TwoArmOptions, MemoryOptions, total=False):
    """The keyword options of `estimate_survival`."""


def study_survival(
    source: Source,
    t: ColumnOrName,
    time: ColumnOrName,
    status: ColumnOrName,
    horizon: Time,
    censored: Label | Iterable[Label],
    times: ArrayLike | Iterable[Time] | None,
    arguments: Arguments,
) -> SurvivalResult:
    """Run `estimate_survival`, wherever the rows live."""
    options = check_options(arguments, source.booster)
    outcomes = {"outcome": time, "status": status}
    request = SurvivalRequest(t, outcomes, horizon=horizon, censored=censored, times=times, **request_fields(arguments))
    reading = source.read(request, options)
    return survival_result(analyse_survival(reading, request, options), request)


@takes(SurvivalOptions)
def estimate_survival(
    X: TableLike,
    t: ColumnOrName,
    time: ColumnOrName,
    status: ColumnOrName,
    horizon: Time,
    *,
    censored: Label | Iterable[Label] = None,
    times: ArrayLike | Iterable[Time] | None = None,
    **options: Unpack[SurvivalOptions],
) -> SurvivalResult:
    """Return each arm's adjusted risk curve up to `horizon`, and the effects there, from censored times.

    The estimates are doubly robust. Censoring may depend on the covariates and the treatment, but given those it must
    say nothing about the event.

    Parameters
    ----------
    X : pandas or Polars frame, array or sparse matrix of shape (n, d)
        With a frame, `t`, `time`, `status`, `sample_weight`, `groups` and `propensity` may be column names.
    t : array of shape (n,), or column name
        The treatment.
    time : array of shape (n,), or column name
        The time from the start of treatment to the end of follow-up: numbers, or durations, which are read as days.
    status : array of shape (n,), or column name
        How follow-up ended: 0 or False if censored, 1 or True by the event, and any other number by a competing event.
    horizon : number or duration
        The time at which the risks are compared. Both arms must be followed until then.
    event, censored : a label of `status`, or a list of them, optional
        For another coding. Of two text labels, the one that is not the event means censored.
    times : list of numbers or durations, optional
        Further times for the curves to hold.
    **options
        The options that all studies share.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(4000, 3))
    >>> t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> onset = rng.exponential(5 * np.exp(0.6 * t - 0.5 * X[:, 0]))
    >>> dropout = rng.exponential(10, 4000)
    >>> result = gt.estimate_survival(X, t, np.minimum(onset, dropout), onset <= dropout, horizon=5)
    >>> round(result.risk_difference.estimate, 1)
    -0.2
    """
    return study_survival(InMemory(X), t, time, status, horizon, censored, times, with_defaults(options))
