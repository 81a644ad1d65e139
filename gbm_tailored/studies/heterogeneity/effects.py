"""The result of `EffectResult.conditional_effects`."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import is_classifier

from ..._core.inputs.covariates import Schema
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import check_between, check_count, format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.table import Table
from ..._core.types import ColumnName, FloatArray, NativeSeries, Regressor, TableLike
from ..._core.warnings import keeps_warnings, warn
from ...weighting.cross_fitting.fitting import CrossFitter, permutation_importances
from ...weighting.cross_fitting.folds import Folds
from ...weighting.cross_fitting.other_models import check_model
from ...weighting.estimators.intervals import Estimate
from ..pipeline.fitting_record import Fitting
from ..report import plots
from ..results.derived_labels import remember
from ..results.follow_ups import FollowUps
from ..results.subgroups import MAX_SUBGROUPS
from .gain import BROADER_POLICY, benefit_sign, check_cost, thin_evidence
from .groups import BenefitGroups, benefit_groups
from .held_out import HeldOut
from .learners import Learner, UserModel
from .new_rows import Columns, Predictor, read_by_analysis
from .policy import Policy, PolicySearch, learn_policy
from .ranking import TargetingCurve, judge_in_turn
from .sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Shuffling costs the square of the columns, so it is refused past 10,000.
_MOST_SHUFFLED = 10_000
#: Messages name up to 12 covariates.
_MOST_NAMED = 12

CovariateNames = ColumnName | Sequence[ColumnName]


def _named_positions(schema: Schema, covariates: Any) -> list[int]:
    """Return the positions of one covariate, or of a list of them."""
    if not is_name(covariates) and (np.ndim(covariates) != 1 or len(covariates) == 0):
        raise ValueError(
            "covariates must name at least one of the study's covariates, in a list, or be None for all; "
            f"got {reprlib.repr(covariates)}"
        )
    names = [covariates] if is_name(covariates) else list(covariates)
    positions = [covariate_position(schema, name, "covariates") for name in names]
    if len(set(positions)) < len(positions):
        raise ValueError(f"covariates names a column twice: {format_values(names, _MOST_NAMED)}")
    return positions


def _positions(fitter: CrossFitter, covariates: CovariateNames | None) -> list[int]:
    """Return the positions of the covariates that the model is to read. If those are all, in the study's order."""
    schema = fitter.backend.schema
    usable = read_by_analysis(fitter)
    if covariates is None and usable:
        return usable
    if not schema.width:
        raise ValueError("the study has no covariates, so the effect cannot be learnt by any; see result.by")
    positions = list(fitter.ignored) if covariates is None else _named_positions(schema, covariates)
    unusable = [schema.label(j) for j in fitter.ignored if j in positions]
    if unusable:
        reason = "they are too small" if fitter.matched_sets else "the treatment hardly varies within them"
        raise ValueError(
            f"covariates: the effect cannot be learnt by {format_values(unusable)}, which names the clusters, since "
            f"{reason}; use the clusters' traits instead"
        )
    return usable if len(positions) == len(usable) else positions


def _check_regressor(model: Regressor) -> None:
    check_model(model, "model", "predict")
    if hasattr(model, "__sklearn_tags__") and is_classifier(model):
        raise ValueError(f"model must be a regressor, even for a binary outcome, but {type(model).__name__} is not")


class ConditionalEffects:
    """A model of the effect given covariates, with tests that the effect varies, and policies learnt from it.

    Its pickle holds no row of the study. `ranking`, the curve and the importances are computed first, and kept.

    Attributes
    ----------
    covariates : tuple of str
        Those that the model reads.
    estimand : str
        That of the study. It sets the population over which all other covariates, the ranking and gains are averaged.
    lower_is_better : bool
        Whether a fall in the outcome counts as a benefit.
    """

    def __init__(
        self,
        rows: FollowUps,
        fitting: Fitting,
        covariates: CovariateNames | None,
        model: Regressor | None,
        lower_is_better: bool,
    ) -> None:
        fitter = fitting.fitters[0]
        positions = _positions(fitter, covariates)
        if model is not None:
            _check_regressor(model)
        self._sign = benefit_sign(lower_is_better)
        table = getattr(fitter.backend, "X", None)
        self._columns = Columns.of(fitter.backend.schema, table, positions)
        self.covariates = tuple(self._columns.labels)
        self.estimand = rows.estimand
        self.lower_is_better = bool(lower_is_better)
        sample = Sample.of(rows.splits, fitting)
        self._learner: Learner | None = Learner(sample, self._columns, model)
        self._model = self._learner.fit()

        self._rows = rows
        data = self._columns.narrow(sample.rows.X)
        remember(rows, sample.positions, lambda chosen: self._model.predict(data.take(chosen)), is_policy=False)

    def __getstate__(self) -> dict[str, Any]:
        for name in ("_curve", "feature_importances"):
            with suppress(ValueError):  # A study too small for the test can still be deployed.
                getattr(self, name)
        state = vars(self) | {"_learner": None}
        state.pop("_rows", None)
        state.pop("_held_out", None)
        return state

    def _with_rows(self) -> Learner:
        if self._learner is None:
            raise ValueError(
                "this needs the study's rows, which a pickle or a copy of conditional effects leaves out; "
                "call result.conditional_effects() again"
            )
        return self._learner

    @property
    def model(self) -> Regressor | None:
        """The fitted copy of the regressor that was given, or None for the default."""
        return self._model.regressor if isinstance(self._model, UserModel) else None

    def predict(self, X: TableLike) -> FloatArray | NativeSeries:
        """Return each row's predicted effect: an array or, for a Dask frame, a lazy series.

        A frame's columns are matched by name, and others are ignored. `result.predict` flags rows unlike the study's.
        The model has seen the study's own outcomes, so to compare the study's rows by their predictions, use `groups`.
        """
        return Predictor(self._columns, self._model.predict, "effect", float)(X)

    @cached_property
    def feature_importances(self) -> Table:
        """Each covariate's share in how much the predicted effects change when it is shuffled."""
        sample = self._with_rows().sample
        if len(self.covariates) > _MOST_SHUFFLED:
            raise ValueError(f"{len(self.covariates):,} columns are too many to shuffle; name fewer covariates")
        rows = sample.rows
        design = Design(X=self._columns.narrow(rows.X), t=rows.t, w=sample.population_weight)
        one_fold = Folds(1, np.zeros(len(rows.t), int))
        shares = permutation_importances(Blocks(design), Blocks(one_fold), [self._model])
        return Table({"covariate": np.array(self.covariates, dtype=object), "importance": shares})

    @cached_property
    def _curve(self) -> TargetingCurve:
        return judge_in_turn(self._with_rows(), self._sign)

    @property
    def ranking(self) -> Estimate:
        """The area under the targeting curve. It is 0 if the predicted order is worthless, and above 0 if it helps.

        It fits the outcome models and the learner again, so that no row is ranked by a model that knows its outcome.
        """
        remedy = "Subgroups that were chosen beforehand need less data: see result.by."
        warn(thin_evidence(self._curve.area, remedy))
        return self._curve.area

    def targeting_curve(self, level: float = 0.95) -> Table:
        """Return the mean benefit of each `share` of the rows, the best predicted first, less that of all rows."""
        check_between(level, 0, 1, "level")
        lines = []
        for share, point in zip(self._curve.shares, self._curve.points, strict=True):
            lines.append((share, point.estimate, point.std_error, *point.conf_int(level)))
        return Table.from_rows(["share", "estimate", "std_error", "ci_low", "ci_high"], lines)

    def plot_gain(self, ax: Axes | None = None, level: float = 0.95) -> Axes:
        """Draw the targeting curve with a pointwise band, and return the Matplotlib axes."""
        return plots.targeting_curve(self.targeting_curve(level), self.ranking, ax, level)

    @cached_property
    def _held_out(self) -> HeldOut:
        return HeldOut.of(self._with_rows())

    def groups(self, k: int = 4, level: float = 0.95) -> BenefitGroups:
        """Return the effect in `k` groups of equal size, from the lowest predicted benefit to the highest.

        Every row is placed by a model that never saw its outcome. So the intervals and the test of equality hold for
        any learner, which they would not if `predict` were given to `result.by`. The first call fits five such models.

        Parameters
        ----------
        k : int, default 4
            The number of groups, at least 2.
        level : float, default 0.95
            That of the intervals.

        Returns
        -------
        Subgroups
            As from `result.by`, with `equality_p_value`, and with the table `covariate_means`.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2))
        >>> t = rng.binomial(1, 0.5, 2000)
        >>> y = 2 * t * (X[:, 0] > 0) + rng.normal(size=2000)
        >>> groups = gt.estimate_effect(X, t, y, propensity=0.5).conditional_effects().groups(2)
        >>> [round(effect) for effect in groups["estimate"]]
        [0, 2]
        """
        k = check_count(k, "k")
        if not 2 <= k <= MAX_SUBGROUPS:
            raise ValueError(f"k must be from 2 to {MAX_SUBGROUPS}, got {k}")
        check_between(level, 0, 1, "level")
        sample = self._with_rows().sample
        sample.check_size("a grouping by predicted benefit")
        return benefit_groups(sample, self._held_out, k, self._sign, level)

    @keeps_warnings
    def policy(self, cost: float = 0.0, max_depth: int = 2) -> Policy:
        """Return the small tree that gains most, by this model's predictions, from treating some rows at a cost.

        If no predicted benefit exceeds the cost, it treats no one. Its `gain` is estimated from the outcomes, less the
        optimism of a tree that was chosen on them. That takes the five models of `groups`.

        Parameters
        ----------
        cost : float, default 0
            That of treating one row, in the outcome's units.
        max_depth : int, default 2
            The most questions that the policy asks of a row. At 1 or 2 it is the best such tree, over binned
            covariates. A deeper tree is at least as good as the best of depth 2.

        Returns
        -------
        Policy
        """
        cost = check_cost(cost)
        max_depth = check_count(max_depth, "max_depth")
        sample = self._with_rows().sample
        sample.check_size("a policy")
        data = self._columns.narrow(sample.rows.X)
        search = PolicySearch(sample, data, cost, max_depth, self._sign)
        learnt = learn_policy(search, self._columns, self._model.predict(data), lambda: self._held_out)
        if learnt.is_flattered:
            remember(self._rows, sample.positions, learnt.treat.take, is_policy=True)
        warn(thin_evidence(learnt.policy.gain, BROADER_POLICY))
        return learnt.policy

    def __repr__(self) -> str:
        learner = "the default learner" if self.model is None else " ".join(repr(self.model).split())
        return f"Conditional effects given {format_values(self.covariates, _MOST_NAMED)}, by {learner}"
