"""The result of `EffectResult.conditional_effects`."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..._core.inputs.covariates import Schema
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import check_between, check_count, format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.table import Table
from ..._core.warnings import warn
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.folds import Folds
from ...weighting.cross_fitting.importance import permutation_importances
from ...weighting.cross_fitting.other_models import check_model
from ...weighting.estimators.intervals import Estimate
from ..pipeline.fitting_record import Fitting
from ..pipeline.split import Split
from ..report.gain_plot import plot_targeting_curve
from .gain import benefit_sign, check_cost, thin_evidence
from .learners import Learner, UserModel
from .new_rows import Columns, Predictor, read_by_analysis
from .policy import Policy, learn_policy
from .ranking import TargetingCurve, judge_in_turn
from .sample import Sample

#: Shuffling costs the square of the columns, so it is refused past 10,000.
_MOST_SHUFFLED = 10_000


def _named_positions(schema: Schema, covariates: Any) -> list[int]:
    if not is_name(covariates) and (np.ndim(covariates) != 1 or len(covariates) == 0):
        raise ValueError(
            "covariates must name at least one of the study's covariates, in a list, or be None for all; "
            f"got {reprlib.repr(covariates)}"
        )
    names = [covariates] if is_name(covariates) else list(covariates)
    positions = [covariate_position(schema, name, "covariates") for name in names]
    if len(set(positions)) < len(positions):
        raise ValueError(f"covariates names a column twice: {format_values(names, 12)}")
    return positions


def _positions(fitter: CrossFitter, covariates: Any) -> list[int]:
    """Return the positions of the named covariates. If those are all, they are in the study's order."""
    schema, usable = fitter.backend.schema, read_by_analysis(fitter)
    positions = (usable or list(fitter.ignored)) if covariates is None else _named_positions(schema, covariates)
    if unusable := [schema.label(j) for j in fitter.ignored if j in positions]:
        raise ValueError(
            f"covariates: the effect cannot be learnt by {format_values(unusable)}, which "
            "names the clusters, since the "
            "treatment hardly varies within them; use the clusters' traits instead"
        )
    return usable if len(positions) == len(usable) else positions


def _check_regressor(model: Any) -> None:
    check_model(model, "model", "predict")
    if hasattr(model, "__sklearn_tags__") and is_classifier(model):
        raise ValueError(f"model must be a regressor, even for a binary outcome, but {type(model).__name__} is not")


class ConditionalEffects:
    """A model of the effect given covariates, a test of its order, and rules learnt from it.

    Its pickle holds no row of the study. `ranking`, the curve and the importances are computed first, and kept.

    Attributes
    ----------
    covariates : tuple of str
        Those that the model reads.
    estimand : str
        That of the study. It sets the population over which all other covariates, the ranking and gains are averaged.
    lower_is_better : bool
    """

    def __init__(
        self, splits: Sequence[Split], fitting: Fitting, covariates: Any, model: Any, lower_is_better: bool
    ) -> None:
        backend, positions = fitting.fitters[0].backend, _positions(fitting.fitters[0], covariates)
        if model is not None:
            _check_regressor(model)
        self._sign = benefit_sign(lower_is_better)
        self._columns = Columns.of(backend.schema, getattr(backend, "X", None), positions)
        self.covariates, self.estimand = tuple(self._columns.labels), splits[0].estimand
        self.lower_is_better = bool(lower_is_better)
        self._learner: Learner | None = Learner(Sample.of(splits, fitting), self._columns, model)
        self._model = self._learner.fit()

    def __getstate__(self) -> dict[str, Any]:
        for name in ("_curve", "feature_importances"):
            with suppress(ValueError):  # A study too small for the test can still be deployed.
                getattr(self, name)
        return vars(self) | {"_learner": None}

    def _with_rows(self) -> Learner:
        if self._learner is None:
            raise ValueError(
                "this needs the study's rows, which a pickle or a copy of conditional effects leaves out; "
                "call result.conditional_effects() again"
            )
        return self._learner

    @property
    def model(self) -> Any:
        """The fitted copy of the regressor that was given, or None for the default."""
        return self._model.regressor if isinstance(self._model, UserModel) else None

    def predict(self, X: Any) -> Any:
        """Return each row's predicted effect: an array or, for a Dask frame, a lazy series.

        A frame's columns are matched by name, and others are ignored. `result.predict` flags rows unlike the study's.
        """
        return Predictor(self._columns, self._model.predict, "effect", float)(X)

    @cached_property
    def feature_importances(self) -> Table:
        """Each covariate's share in how much the predicted effects change when it is shuffled."""
        rows = self._with_rows().sample.rows
        if len(self.covariates) > _MOST_SHUFFLED:
            raise ValueError(f"{len(self.covariates):,} columns are too many to shuffle; name fewer covariates")
        design = Design(X=self._columns.narrow(rows.X), t=rows.t, w=rows.w * rows.tilt(self.estimand))
        shares = permutation_importances(Blocks(design), Blocks(Folds(1, np.zeros(len(rows.t), int))), [self._model])
        return Table({"covariate": np.array(self.covariates, dtype=object), "importance": shares})

    @cached_property
    def _curve(self) -> TargetingCurve:
        return judge_in_turn(self._with_rows(), self._sign)

    @property
    def ranking(self) -> Estimate:
        """The area under the targeting curve. It is 0 if the predicted order is worthless, and above 0 if it helps.

        It fits the outcome models and the learner again, so that no row is ranked by a model that knows its outcome.
        """
        warn(thin_evidence(self._curve.area, "Subgroups that were chosen beforehand need less data: see result.by."))
        return self._curve.area

    def targeting_curve(self, level: float = 0.95) -> Table:
        """Return the mean benefit of each `share` of the rows, the best predicted first, less that of all rows."""
        check_between(level, 0, 1, "level")
        lines = [
            (share, point.estimate, point.std_error, *point.conf_int(level))
            for share, point in zip(self._curve.shares, self._curve.points, strict=True)
        ]
        return Table.from_rows(["share", "estimate", "std_error", "ci_low", "ci_high"], lines)

    def plot_gain(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the targeting curve with a pointwise band, and return the Matplotlib axes."""
        return plot_targeting_curve(self.targeting_curve(level), self.ranking, ax, level)

    def policy(self, cost: float = 0.0, max_depth: int = 2) -> Policy:
        """Return a tree of at most `max_depth` questions that treats where the benefit exceeds the `cost`.

        The cost is that of treating one row, in the outcome's units. Half of the rows choose the tree, and the
        other half estimate its gain.
        """
        cost, max_depth = check_cost(cost), check_count(max_depth, "max_depth")
        return learn_policy(self._with_rows(), cost, max_depth, self._sign)

    def __repr__(self) -> str:
        learner = "the default learner" if self.model is None else " ".join(repr(self.model).split())
        return f"Conditional effects given {format_values(self.covariates, 12)}, by {learner}"
