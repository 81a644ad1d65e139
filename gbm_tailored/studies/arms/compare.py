"""From a table with three or more arms to their effects in one call."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._core.inputs.request import Request
from ..._core.types import Classifier, ColumnOrName, Label, Regressor, Seed, TableLike
from ...weighting.cross_fitting.folds import FoldsLike
from ..pipeline.arguments import Arguments, MemoryOptions, OutcomeOptions, StudyOptions, takes, with_defaults
from ..pipeline.options import InMemory, Source, check_options, request_fields
from .analysis import ONE_ARM, analyse_arms
from .result import ArmComparison

if TYPE_CHECKING:
    from typing_extensions import Unpack


class ArmsOptions(StudyOptions, OutcomeOptions, MemoryOptions, total=False):
    """The keyword options of `compare_arms`."""


def study_arms(
    source: Source, t: ColumnOrName, y: ColumnOrName, reference: Label, arguments: Arguments
) -> ArmComparison:
    """Run `compare_arms`, wherever the rows live."""
    if arguments["estimand"] != "ate":
        raise ValueError(
            f"estimand={arguments['estimand']!r} would give each contrast a population of its own, so compare_arms "
            'offers only "ate"; for another, call estimate_effect on the rows of two arms'
        )
    options = check_options({**arguments, "estimand": ONE_ARM}, source.booster)
    request = Request(t, {"outcome": y}, many_arms=True, **request_fields(arguments))
    reading = source.read(request, options)
    analysis = analyse_arms(reading, options, reference, request.name("treatment"))
    return ArmComparison.of(analysis, reading, options)


@takes(ArmsOptions)
def compare_arms(
    X: TableLike,
    t: ColumnOrName,
    y: ColumnOrName,
    propensity_model: Classifier | None = None,
    outcome_model: Regressor | None = None,
    folds: FoldsLike = 5,
    random_state: Seed = 0,
    *,
    reference: Label = None,
    **options: Unpack[ArmsOptions],
) -> ArmComparison:
    """Return each arm's average effect against the arm `reference`, all for the population of all rows.

    Parameters
    ----------
    X : pandas or Polars frame, array or sparse matrix of shape (n, d)
        With a frame, `t`, `y`, `sample_weight`, `groups` and `propensity` may be column names.
    t, y : arrays of shape (n,), or column names
        The arm of each row, and the outcome.
    reference : label, optional
        The arm with which the others are compared. By default it is the first in sorted order.
    propensity_model : classifier, optional
        It is fitted to each arm against the rest. The default is `TailoredLGBMClassifier`.
    propensity : dict or table, optional
        Known scores: a dict with a number, a column name or an array for each arm, or a table with a column for each
        arm. A frame is read by label, and a matrix in the labels' sorted order.
    estimand : {"ate"}
        Any other would give each contrast a population of its own.
    clip : float, optional
        Raise lower scores to this.
    **options
        The options that all studies share.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1500, 2))
    >>> t = rng.choice(["drug", "placebo", "surgery"], 1500)
    >>> y = X[:, 0] + 2 * (t == "drug") + rng.normal(size=1500)
    >>> round(gt.compare_arms(X, t, y, reference="placebo")["drug"].estimate)
    2
    """
    arguments = with_defaults(
        options, propensity_model=propensity_model, outcome_model=outcome_model, folds=folds, random_state=random_state
    )
    return study_arms(InMemory(X), t, y, reference, arguments)
