"""The result of `estimate_survival`: its curves, what can be read off them, and its reports."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.roles import Roles
from ..._core.inputs.validation import check_choice, refuse_rows
from ..._core.table import Table
from ..._core.types import ColumnName, ColumnOrName, FilePath, Label, NativeSeries
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.intervals import Estimate
from ..effect.assembly import row_weights
from ..effect.result import EffectResult
from ..pipeline.fitting_record import Fitting
from ..pipeline.split import Split, average
from ..report import pages, plots, summary, wording
from ..report import survival as report
from ..report.follow_ups import Request
from ..report.labels import GivenLabels
from ..results.base import TwoArmResult, saved
from ..results.follow_ups import FollowUps
from ..results.projection import ProjectedOn, project
from ..results.sensitivity import CovariateNames, Sensitivity, benchmark_table, sensitivity_of
from ..results.subgroups import Subgroups, subgroup_effects
from . import reading_off
from .curves import Curves, at_risk
from .follow_ups import InArms, RiskFollowUps, estimate_in_arms, unadjusted_split
from .grid import round_times
from .kaplan_meier import KaplanMeier
from .outcomes import UnadjustedRisks
from .request import read_times
from .ties import snap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..._core.rows.blocks import Blocks
    from ..report.follow_ups import ProjectionArgument, SubgroupsArgument


_NO_OUTCOME_MODEL = "it models hazards over time, and has no model of one outcome"
_NOT_OFFERED = {
    "aipw": "use risk_difference, which is doubly robust",
    "hajek": "weighting alone makes up for no censoring; use risk_difference",
    "ipw": "weighting alone makes up for no censoring; use risk_difference",
    "tmle": "use risk_difference, which is doubly robust and keeps both risks between 0 and 1",
    "sample_effect": "use risk_difference, whose interval is for the population behind the rows",
    "mean_treated": "use risk_treated or restricted_mean_treated",
    "mean_control": "use risk_control or restricted_mean_control",
    "quantile_effects": "censored times have quantiles only as far as the curves rise; use median_times()",
    "conditional_effects": f"{_NO_OUTCOME_MODEL}; use by() or projection() to see how the effect varies",
    "predict": f"{_NO_OUTCOME_MODEL}; propensity_models can score new rows",
    "outcome_models": _NO_OUTCOME_MODEL,
    "fit_quality": f"{_NO_OUTCOME_MODEL}; diagnostics.calibration judges the scores",
    "feature_importances": f"{_NO_OUTCOME_MODEL}; benchmark() shows how much a covariate confounds",
    "contrast": "it compares two arms only; call it on the rows of the two that you want",
}


@dataclass(frozen=True, repr=False, eq=False)
class SurvivalResult(TwoArmResult):
    """Adjusted risk curves, the effects at the horizon, and their diagnostics.

    The follow-ups are those of the risk difference at the horizon. Where they take ``measure="restricted_mean"``,
    they are then those of `restricted_mean_difference`.

    Attributes
    ----------
    risk_treated, risk_control, risk_difference : Estimate
        The chance of the event until the horizon, had the estimand's whole population been in that arm.
    restricted_mean_treated, restricted_mean_control, restricted_mean_difference : Estimate
        The mean time free of the event, up to the horizon. Time after a competing event counts as free of it.
    horizon : float
    times : tuple of float
        The times that the call asked for, and the horizon.
    time_unit : str or None
        It is "days" if the times were durations.
    follow_up : Table
        Each arm's rows by how they stand at the horizon: with the event, a competing one, censored, or none of those.
    propensity, weights, fold, diagnostics, warnings, arm_labels
        As in `EffectResult`. The `weights` are those of the treatment, and make up for no censoring.
    """

    risk_difference: Estimate
    risk_treated: Estimate
    risk_control: Estimate
    restricted_mean_difference: Estimate
    restricted_mean_treated: Estimate
    restricted_mean_control: Estimate
    horizon: float
    time_unit: str | None
    follow_up: Table
    estimand: str
    propensity: NativeSeries
    raw_propensity: NativeSeries
    weights: NativeSeries
    fold: NativeSeries
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    n_treated: int
    n_control: int
    n_clipped: int
    n_trimmed: int
    covariates: tuple[str, ...]
    roles: Roles
    settings: dict[str, str]
    versions: dict[str, str]
    _curves: Curves
    _log_ratios: dict[str, Estimate]
    #: The analysis of the risk at the horizon. It holds the rows and the models.
    _at_horizon: EffectResult
    arm_labels: tuple[Label, Label] | None = None
    times: tuple[float, ...] = ()

    _ENTRY_POINT: ClassVar = "estimate_survival"
    _NOT_OFFERED: ClassVar = _NOT_OFFERED
    _SUMMARIES: ClassVar = ("baseline", "weighted_at_risk", "_kaplan_meier", "_at_risk_at_ticks")

    @property
    def _follow_ups(self) -> FollowUps | None:
        return self._at_horizon._follow_ups

    @property
    def _fitting(self) -> Fitting | None:
        return self._at_horizon._fitting

    @property
    def _rows(self) -> RiskFollowUps:
        rows = super()._rows
        return RiskFollowUps(rows.splits, rows.schema, rows.index, rows.columns, self._curves.times)

    def _rows_for(self, measure: str) -> FollowUps:
        check_choice(measure, ("risk", "restricted_mean"), "measure")
        return self._rows if measure == "risk" else self._rows.for_restricted_mean()

    # The curves

    @cached_property
    def _kaplan_meier(self) -> KaplanMeier:
        return self._rows.kaplan_meier()

    def _unadjusted_analysis(self) -> tuple[Split, UnadjustedRisks]:
        model = UnadjustedRisks(self._kaplan_meier, self._curves.times)
        return unadjusted_split(self._rows.splits[0], model), model

    @cached_property
    def _unadjusted_risks(self) -> InArms:
        split, _ = self._unadjusted_analysis()
        return estimate_in_arms([split], "risk", 1)

    @cached_property
    def _unadjusted_curves(self) -> Curves:
        split, model = self._unadjusted_analysis()
        return Curves.of(self._curves.times, self._curves.is_exact, [split], [model])

    @property
    def unadjusted(self) -> Estimate:
        """The difference at the horizon between the `unadjusted_curves`."""
        return replace(self._unadjusted_risks.difference, method="unadjusted", estimand=self.estimand)

    def curve_table(self, level: float = 0.95, *, adjusted: bool = True) -> Table:
        """Return `time`, `risk_treated`, `risk_control`, their `difference`, and each arm's rows at risk.

        Each curve has a `_std_error`, the pointwise limits `_low` and `_high`, and the limits `_band_low` and
        `_band_high`, which hold at all the times together.

        Parameters
        ----------
        level : float
            The confidence level of the limits.
        adjusted : bool
            If false, the curves are Kaplan and Meier's or, with competing events, Aalen and Johansen's. They heed the
            sample weights and the clusters, and come before any trimming.
        """
        check_choice(adjusted, (True, False), "adjusted")
        if adjusted:
            curves = self._curves
            risks = InArms(self.risk_control, self.risk_treated, self.risk_difference)
        else:
            curves = self._unadjusted_curves
            risks = self._unadjusted_risks
        at_horizon = {"risk_treated": risks.treated, "risk_control": risks.control, "difference": risks.difference}
        return curves.table(at_horizon, level)

    @cached_property
    def curves(self) -> Table:
        """The adjusted `curve_table`, with 95% limits."""
        return self.curve_table()

    @cached_property
    def unadjusted_curves(self) -> Table:
        """The unadjusted `curve_table`, with 95% limits."""
        return self.curve_table(adjusted=False)

    @cached_property
    def equality_p_value(self) -> float:
        """The p-value of the test that the adjusted risks are equal at every time up to the horizon.

        It is below 0.05 where the 95% band of the difference leaves out zero at some time. Curves may cross.
        """
        return self._curves.equality_p_value(self.risk_difference)

    def risks_at(self, times: ArrayLike, level: float = 0.95, *, adjusted: bool = True) -> Table:
        """Return the risks and their difference at `times` up to the horizon, with pointwise limits.

        Between the times of `curve_table`, a risk rises in step with its arm's observed events.
        """
        listed: Any = times if np.ndim(times) else [times]
        wanted, are_durations = read_times(listed, "times")
        if are_durations and self.time_unit is None:
            raise ValueError("times holds durations, but the study's times had no unit; give numbers")
        tied = snap(wanted, self._kaplan_meier.times)
        refuse_rows(tied > self.horizon, "times", "values beyond the horizon")
        curves = self.curve_table(level, adjusted=adjusted)
        risks = reading_off.risks_at(curves, self._kaplan_meier, tied)
        return Table({name: risks[name] for name in risks.columns} | {"time": wanted})

    def median_times(self, level: float = 0.95, *, adjusted: bool = True) -> Table:
        """Return the time at which each arm's risk reaches a half: `arm`, `median`, `ci_low` and `ci_high`.

        A time that lies beyond the horizon is infinite, and prints as "not reached".

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2))
        >>> t = rng.binomial(1, 0.5, 2000)
        >>> years = np.ceil(rng.exponential(np.where(t, 20, 3.6)))
        >>> study = gt.estimate_survival(X, t, years, np.ones(2000), horizon=5, propensity=0.5)
        >>> study.median_times()["median"].tolist()
        [3.0, inf]
        """
        return reading_off.median_times(self.curve_table(level, adjusted=adjusted), self._kaplan_meier)

    def _at_round_times(self, by_arm: np.ndarray) -> Table:
        is_round = np.isin(self._curves.times, round_times(self.horizon))
        control, treated = by_arm[:, is_round]
        return Table({"time": self._curves.times[is_round], "treated": treated, "control": control})

    @property
    def at_risk(self) -> Table:
        """Each arm's rows that are still followed, and free of any event, at a few round times."""
        return self._at_round_times(self._curves.at_risk)

    @cached_property
    def weighted_at_risk(self) -> Table:
        """The sum of the `weights` of the rows in `at_risk`. At first, each arm's is about the population's size."""
        times = self._curves.times
        estimand = self.estimand
        study: Any = average([split.final for split in self._rows.splits])
        return self._at_round_times(study.sum(lambda rows: at_risk(rows, times, row_weights(rows, estimand))))

    def _count_at_ticks(self, study: Blocks[Any]) -> Table:
        """Return each arm's rows at risk at the ticks of a chart's time axis, which need not lie on the grid."""
        times = np.array(report.axis_times(self))
        control, treated = study.sum(lambda rows: at_risk(rows, times, rows.sizes())).astype(int)
        return Table({"time": times, "treated": treated, "control": control})

    @cached_property
    def _at_risk_at_ticks(self) -> Table:
        return self._count_at_ticks(average([split.final for split in self._rows.splits]))

    # The follow-ups that have a choice of measure

    def ratio(self, kind: str = "risk") -> Estimate:
        """Return the "risk" ratio of `risk_treated` to `risk_control`, or their "odds" ratio."""
        if kind == "hazard":
            raise ValueError('kind must be "risk" or "odds"; for a hazard ratio, pass the weights to a Cox model')
        check_choice(kind, ("risk", "odds"), "kind")
        if kind not in self._log_ratios:
            raise ValueError(
                f"there is no {kind} ratio, since the risks are {self.risk_treated.estimate:.4g} with treatment and "
                f"{self.risk_control.estimate:.4g} without; report the difference instead"
            )
        return self._log_ratios[kind].exponentiated()

    def by(self, groups: ColumnOrName, level: float = 0.95, measure: str = "risk") -> Subgroups:
        """Return each subgroup's difference in "risk" or in the "restricted_mean". See `EffectResult.by`."""
        return subgroup_effects(self._rows_for(measure), groups, level)

    def projection(self, covariates: ProjectedOn, level: float = 0.95, measure: str = "risk") -> Table:
        """Return the projection of the difference in "risk" or the "restricted_mean". See `EffectResult.projection`."""
        return project(self._rows_for(measure), covariates, level)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        measure: str = "risk",
    ) -> Sensitivity:
        """Return bounds on the difference in "risk" or in the "restricted_mean". See `EffectResult.sensitivity`.

        `cf_y` is a share of the variance that the outcome would have without censoring. The confounder acts on the
        treatment and the event, and not on the censoring.
        """
        return sensitivity_of(self._rows_for(measure), cf_y, cf_d, rho, level, null)

    def benchmark(self, *covariates: ColumnName | CovariateNames, measure: str = "risk") -> Table:
        """Return the strength of measured covariates as confounders. See `EffectResult.benchmark`."""
        return benchmark_table(self._rows_for(measure), self._models, covariates)

    # Tables and reports

    def _estimates(self) -> list[Estimate]:
        risks = [self.risk_difference, self.risk_treated, self.risk_control]
        if "risk" in self._log_ratios:
            risks.append(self.ratio())
        return [*risks, self.restricted_mean_difference, self.restricted_mean_treated, self.restricted_mean_control]

    def table(self, level: float = 0.95) -> Table:
        """Return the estimates at the horizon, with intervals at `level`."""
        lines = [
            (each.label, each.estimand.upper(), each.estimate, each.std_error, *each.conf_int(level))
            for each in self._estimates()
        ]
        return Table.from_rows(["quantity", "estimand", "estimate", "std_error", "ci_low", "ci_high"], lines)

    def _document(self, level: float) -> dict[str, Any]:
        return self._at_horizon._document(level) | {
            "horizon": self.horizon,
            "time_unit": self.time_unit,
            "estimates": self.table(level).to_records(),
            "curves": self.curve_table(level).to_records(),
            "follow_up": self.follow_up.to_records(),
        }

    def summary(self, level: float = 0.95, *, unit: str | None = None) -> str:
        """Return a report: the risk difference, any warning, the estimates, the curves and the numbers at risk.

        `unit` is that of the times, such as "years".
        """
        return summary.of_survival(self, level, unit).as_text()

    def _repr_html_(self) -> str:
        return summary.of_survival(self).as_html()

    def to_html(
        self,
        path: FilePath | None = None,
        level: float = 0.95,
        *,
        title: str | None = None,
        labels: GivenLabels | None = None,
        unit: str | None = None,
        times: ArrayLike | Table | None = None,
        subgroups: SubgroupsArgument = None,
        projection: ProjectionArgument = None,
    ) -> str:
        """Return the study as one self-contained page, with all its warnings and no row of the data.

        Parameters
        ----------
        path, level, title, subgroups, projection
            As in `EffectResult.to_html`.
        labels : dict, optional
            As in `EffectResult.to_html`. The words for the status column, or for "event", name the event.
        unit : str, optional
            The unit of the times, such as "years".
        times : optional
            What `risks_at` takes or returns: the times at which a table gives the adjusted risks. The default is
            the `times` of the study's call, or else a few round ones.
        """
        words = wording.survival_wording(self, level, labels, unit)
        request = Request(subgroups, projection)
        return saved(pages.survival_page(self, words, title, request, times), path)

    def plot_curves(
        self, ax: Axes | None = None, level: float = 0.95, difference: bool = False, *, adjusted: bool = True
    ) -> Axes:
        """Draw both risk curves, or their `difference`, with limits and the numbers at risk. Return the axes."""
        table = self.curve_table(level, adjusted=adjusted)
        curves = self._curves if adjusted else self._unadjusted_curves
        return plots.risk_curves(
            table,
            ["difference"] if difference else ["risk_control", "risk_treated"],
            report.numbers_at_risk(self) if adjusted else self._count_at_ticks(self._rows.splits[0].raw),
            ax,
            axis=report.axis_of(self),
            in_steps=curves.is_exact,
            unit=self.time_unit,
            level=level,
            adjusted=adjusted,
        )
