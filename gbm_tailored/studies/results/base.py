"""What every result can be asked, whichever entry point made it.

`Result` is the base of all three kinds: it exports, pickles, and says why a follow-up is not on offer.
`TwoArmResult` adds the follow-ups of one effect, each written once on the rows in `follow_ups.py`.
"""

from __future__ import annotations

import json
import pickle
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from ..._core.files import write_atomically
from ..._core.inputs.validation import ARM_NAMES
from ..._core.table import Table
from ..._core.types import ColumnName, ColumnOrName, FilePath, Label, NativeFrame, NativeSeries
from ...weighting.estimators.intervals import Estimate
from ..heterogeneity.gain import policy_gain
from ..pipeline.split import average
from ..report import plots
from .baseline import WeightedArm, baseline_table
from .projection import ProjectedOn, project
from .row_values import RowValues, fetch_series, is_on_cluster, read_row_values
from .sensitivity import CovariateNames, Sensitivity, benchmark_table, sensitivity_of
from .subgroups import Subgroups, subgroup_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..._core.inputs.roles import Roles
    from ...weighting.diagnostics import Diagnostics
    from ..pipeline.fitting_record import Fitting
    from .follow_ups import FollowUps


#: The follow-ups that only one kind of result has, and what the others say of them.
OF_SURVIVAL = dict.fromkeys(
    ("curves", "unadjusted_curves", "at_risk", "weighted_at_risk", "median_times", "risks_at"),
    "its outcome is no time to an event; for one that is, call estimate_survival",
)
OF_COMPARISON = {"contrast": "the result already is one arm against another; for more arms, call compare_arms"}


class NotOfferedError(ValueError, AttributeError):
    """A follow-up of other results does not apply to this kind. As an `AttributeError`, it keeps `hasattr` working."""


def _can_be_pickled(value: object) -> bool:
    try:
        pickle.dumps(value, protocol=5, buffer_callback=lambda _: None)  # The callback spares a copy of each array.
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return False
    return True


def saved(text: str, path: FilePath | None) -> str:
    """Return `text`, after writing it to `path` if one is given."""
    if path is not None:
        write_atomically(path, text)
    return text


class Result:
    """The members that `EffectResult`, `ArmComparison` and `SurvivalResult` share."""

    #: The function that makes this kind of result, for messages.
    _ENTRY_POINT: ClassVar[str]
    #: The follow-ups of other results that this kind lacks, each with the reason and what to do instead.
    _NOT_OFFERED: ClassVar[Mapping[str, str]] = {}
    #: The cached summaries that a page needs. They are computed at once where the rows may not outlast the call.
    _SUMMARIES: ClassVar[tuple[str, ...]] = ("baseline",)

    if TYPE_CHECKING:
        # Each kind declares these as fields, in its own order.
        @property
        def roles(self) -> Roles: ...
        @property
        def _follow_ups(self) -> FollowUps | None: ...

    else:
        # A type checker must not see this, or it would accept any name.
        def __getattr__(self, name):
            if name in self._NOT_OFFERED:
                raise NotOfferedError(f"{name} does not apply to {self._ENTRY_POINT}: {self._NOT_OFFERED[name]}")
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: all but rows on a cluster, and models that cannot be pickled."""
        state = dict(vars(self))
        series = {name: value for name, value in state.items() if is_on_cluster(value)}
        state |= fetch_series(series, self._follow_ups)
        for name in state.keys() & {"_follow_ups", "_fitting", "_arm_fits"}:
            if not _can_be_pickled(state[name]):
                state[name] = None
        return state

    @property
    def _has_rows(self) -> bool:
        """Whether follow-ups can be computed."""
        return self._follow_ups is not None and self._follow_ups.are_reachable

    @property
    def _rows(self) -> FollowUps:
        if self._follow_ups is None:
            raise ValueError(
                "this result does not hold the study's rows, because it was pickled from a cluster or by an earlier "
                f"release; run {self._ENTRY_POINT} again"
            )
        return self._follow_ups

    def _keep_summaries(self) -> None:
        """Compute the `_SUMMARIES` of rows on a cluster, so that they outlast its client and travel in a pickle."""
        if self._rows.cluster is not None:
            for name in self._SUMMARIES:
                getattr(self, name)

    def _weighted_arms(self) -> list[WeightedArm]:
        raise NotImplementedError

    @cached_property
    def baseline(self) -> Table:
        """Each covariate in each arm, before and after weighting: a line for each term and `arm`.

        A term's `kind` is "number", "flag" (a column of 0 and 1), "level" (one `level` of a category) or "missing".
        `n` counts the rows that have a number, or the rows to which any other term applies, out of `n_present`.
        `mean` and `sd` heed the sample weights alone, and `weighted_mean` and `weighted_sd` also the scores. Only a
        number's mean is no share.
        """
        return baseline_table(self._weighted_arms(), self._rows.schema)

    @property
    def event_name(self) -> str | None:
        """The value that was given as `event`, as text, or None."""
        return self.roles.event

    def table(self, level: float = 0.95) -> Table:
        """Return the main estimates, with intervals at `level`."""
        raise NotImplementedError

    def summary(self, level: float = 0.95, *, unit: str | None = None) -> str:
        """Return the main estimates and any warning, as text."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self, backend: str = "pandas", level: float = 0.95) -> NativeFrame:
        """Return `table` as a "pandas", "polars" or "pyarrow" frame."""
        return self.table(level).to_frame(backend)

    def _document(self, level: float) -> dict[str, Any]:
        """Return what `to_json` writes."""
        raise NotImplementedError

    def to_json(self, path: FilePath | None = None, level: float = 0.95) -> str:
        """Return the estimates, settings, warnings and diagnostics as JSON, and write them to `path` if given."""
        text = json.dumps(self._document(level), indent=2, allow_nan=False)
        saved(text + "\n", path)
        return text


def diagnostics_document(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the diagnostics in a form that JSON can hold."""
    tables = {name: table.to_records() for name, table in diagnostics.tables().items()}
    return {"scarce_share": diagnostics.scarce_share} | tables


class TwoArmResult(Result):
    """A result with one effect, of a treated arm against a control arm, and the follow-ups of that effect.

    They heed the estimand, the sample weights, the clusters and the repeats. Only `benchmark` fits anything again.
    """

    if TYPE_CHECKING:

        @property
        def diagnostics(self) -> Diagnostics: ...
        @property
        def arm_labels(self) -> tuple[Label, Label] | None: ...
        @property
        def _fitting(self) -> Fitting | None: ...

    else:
        propensity = RowValues()
        raw_propensity = RowValues()
        weights = RowValues()
        fold = RowValues()

    @property
    def _models(self) -> Fitting:
        self._rows  # noqa: B018  # Without the rows, their absence is the better reason to give.
        if self._fitting is None:
            raise ValueError(
                "this result was pickled without its models, since one of them cannot be pickled; "
                f"run {self._ENTRY_POINT} again"
            )
        return self._fitting

    def _weighted_arms(self) -> list[WeightedArm]:
        rows = self._rows
        study = average([rows.in_both_arms(split.final) for split in rows.splits])
        labels = self.arm_labels or ARM_NAMES
        return [WeightedArm(label, study, t, rows.estimand) for t, label in enumerate(labels)]

    @cached_property
    def unadjusted(self) -> Estimate:
        """The difference between the arms with no adjustment for the covariates, before any trimming."""
        return self._rows.unadjusted()

    def ratio(self, kind: str = "risk") -> Estimate:
        """Return the treated arm's adjusted mean over the control arm's, or with ``kind="odds"`` that of their odds."""
        return self._rows.ratio(kind)

    @property
    def pseudo_outcome(self) -> NativeSeries:
        """Each row's doubly robust effect. Its mean, under any sample weights, is the main estimate.

        For the ATE without trimming, its mean given the covariates is the conditional effect.
        """
        if "pseudo_outcome" not in vars(self):
            vars(self)["pseudo_outcome"] = self._rows.pseudo_outcome()
        return read_row_values(self, "pseudo_outcome")

    def by(self, groups: ColumnOrName, level: float = 0.95) -> Subgroups:
        """Return the effect in each subgroup, and a test that these effects are equal.

        Parameters
        ----------
        groups : name of a covariate, or array of shape (n,)
            Each row's subgroup, by position. Neither the treatment nor the outcome may have had a say in it.
        level : float
            The confidence level of the intervals.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2))
        >>> t = rng.binomial(1, 0.5, 2000)
        >>> y = 2 * t * (X[:, 0] > 0) + rng.normal(size=2000)
        >>> subgroups = gt.estimate_effect(X, t, y, propensity=0.5).by(X[:, 0] > 0)
        >>> [round(effect) for effect in subgroups["estimate"]]
        [0, 2]
        """
        return subgroup_effects(self._rows, groups, level)

    def projection(self, covariates: ProjectedOn, level: float = 0.95) -> Table:
        """Return the best linear approximation of the effect by some covariates, in the estimand's population.

        The analysis still adjusts for all covariates, and the effect need not be linear.

        Parameters
        ----------
        covariates : list of names of covariates, or data frame with a line for each row
            A category gets a term for each level but the first. A missing number counts as the column's mean, and
            gets a term of its own. A frame can hold other columns, such as squares.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        Table
            `term`, `estimate`, `std_error`, `ci_low`, `ci_high` and `p_value`, with the intercept first.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2))
        >>> t = rng.binomial(1, 0.5, 2000)
        >>> y = t * (1 + 2 * X[:, 0]) + rng.normal(size=2000)
        >>> slopes = gt.estimate_effect(X, t, y, propensity=0.5).projection(["x0", "x1"])
        >>> [round(slope) for slope in slopes["estimate"]]
        [1, 2, 0]
        """
        return project(self._rows, covariates, level)

    def policy_gain(self, treat: ColumnOrName, cost: float = 0.0, *, lower_is_better: bool = False) -> Estimate:
        """Return the mean gain of a given policy over treating no one, in the estimand's whole population.

        Parameters
        ----------
        treat : array of shape (n,), name of a covariate of True and False, or True for all rows
            Each row's decision, or its chance of being treated. These outcomes must not have chosen the policy.
        cost : float
            The cost of treating one row, in the outcome's units.
        lower_is_better : bool
            Whether a fall in the outcome is a benefit.
        """
        return policy_gain(self._rows, treat, cost, lower_is_better)

    def sensitivity(
        self, cf_y: float = 0.03, cf_d: float = 0.03, *, rho: float = 1.0, level: float = 0.95, null: float = 0.0
    ) -> Sensitivity:
        """Return bounds on the effect, were there an unmeasured confounder. `benchmark` gives strengths to try.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder would explain.
        cf_d : float
            The share of the mean squared weight that it would explain.
        rho : float
            The correlation of the two errors that it causes. 1 is the worst case.
        level : float
            The confidence level of the bounds' one-sided limits.
        null : float
            The effect to which the robustness values refer.
        """
        return sensitivity_of(self._rows, cf_y, cf_d, rho, level, null)

    def benchmark(self, *covariates: ColumnName | CovariateNames) -> Table:
        """Return the strength of measured covariates as confounders, on the scale of `sensitivity`.

        Each argument is a name, or a list of names to be judged together, and costs one refit without them.
        The column `change` says how far the estimate moves in that refit.
        """
        return benchmark_table(self._rows, self._models, covariates)

    @property
    def propensity_models(self) -> list[Any]:
        """Each fold's fitted classifier, repeat after repeat. With known scores there are none."""
        return [model.classifier for fit in self._models.fits for model in fit.score_models]  # type: ignore[attr-defined]

    def plot_overlap(self, ax: Axes | None = None) -> Axes:
        """Draw each arm's distribution of scores, and return the Matplotlib axes."""
        return plots.overlap(self.diagnostics.overlap, ax)

    def plot_balance(self, ax: Axes | None = None, top: int = 20) -> Axes:
        """Draw the `top` largest standardised mean differences, before and after weighting, and return the axes."""
        return plots.balance(self.diagnostics.balance, ax, top)
