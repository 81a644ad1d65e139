"""The result of `estimate_survival`, and the ways to show and export it."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.files import write_atomically
from ..._core.inputs.roles import Roles, is_name
from ..._core.inputs.validation import ARM_NAMES, check_aligned, check_choice
from ..._core.table import Table
from ..._core.warnings import DataWarning, warn
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import contrast, log_ratio
from ..effect.assembly import effect_result
from ..effect.result import EffectResult
from ..pipeline.split import Split
from ..report import plots, summary
from ..report import survival as report
from ..results.follow_ups import FollowUps
from ..results.subgroups import Subgroups, read_subgroups, subgroup_effects
from . import checks
from .curves import Curves
from .grid import round_times
from .request import SurvivalRequest
from .run import SurvivalAnalysis, restricted_mean_split


@dataclass(frozen=True, repr=False, eq=False)
class SurvivalResult:
    """Adjusted risk curves, the effects at the horizon, and their diagnostics.

    Attributes
    ----------
    risk_treated, risk_control, risk_difference : Estimate
        The chance of the event until the horizon, had the estimand's whole population been in that arm.
    restricted_mean_treated, restricted_mean_control, restricted_mean_difference : Estimate
        The mean time free of the event, up to the horizon. Time after a competing event counts as free of it.
    horizon : float
    time_unit : "days" if the times were durations, and otherwise None
    follow_up : Table
        Each arm's rows by how they stand at the horizon: with the event, a competing one, censored, or neither.
    propensity, weights, fold, diagnostics, warnings : as in `EffectResult`
        The `weights` are those of the treatment. They make up for no censoring.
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
    propensity: Any
    raw_propensity: Any
    weights: Any
    fold: Any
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
    _at_horizon: EffectResult

    @cached_property
    def curves(self) -> Table:
        """The `curve_table` with 95% limits."""
        return self.curve_table()

    def curve_table(self, level: float = 0.95) -> Table:
        """Return `time`, `risk_treated`, `risk_control`, their `difference`, and each arm's rows at risk.

        Each curve has a `_std_error`, the pointwise limits `_low` and `_high`, and the limits `_band_low` and
        `_band_high`, which hold at all the times together.
        """
        ends = {"risk_treated": self.risk_treated, "risk_control": self.risk_control}
        return self._curves.table(ends | {"difference": self.risk_difference}, level)

    @property
    def at_risk(self) -> Table:
        """Each arm's rows that are still followed, and free of any event, at a few round times."""
        times = round_times(self.horizon)
        control, treated = self._curves.at_risk[:, np.searchsorted(self._curves.times, times)]
        return Table({"time": times, "treated": treated, "control": control})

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

    def by(self, groups: Any, level: float = 0.95, measure: str = "risk") -> Subgroups:
        """Return each subgroup's difference in "risk" at the horizon, or in the "restricted_mean".

        `groups` is a covariate's name, or a label for each row, by position. The treatment must not affect it.
        """
        check_choice(measure, ("risk", "restricted_mean"), "measure")
        later: FollowUps | None = self._at_horizon._follow_ups
        if later is None:
            raise ValueError("this result was pickled from a cluster, without its rows; run estimate_survival again")
        check_aligned({"X": later, "groups": groups})
        splits = later.splits if measure == "risk" else [restricted_mean_split(s, self.horizon) for s in later.splits]
        effects = subgroup_effects(splits, later.schema, groups, level)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # Those about the labels have just been given.
            labels, codes = read_subgroups(splits[0].final, later.schema, groups)
        warn(checks.thin_subgroups(splits[0].final, self.horizon, labels, codes))
        return effects

    def _estimates(self) -> list[Estimate]:
        return [
            *(self.risk_difference, self.risk_treated, self.risk_control),
            *([self.ratio()] if "risk" in self._log_ratios else []),
            *(self.restricted_mean_difference, self.restricted_mean_treated, self.restricted_mean_control),
        ]

    def table(self, level: float = 0.95) -> Table:
        """Return the estimates at the horizon, with their intervals."""
        return Table.from_rows(
            ["quantity", "estimand", "estimate", "std_error", "ci_low", "ci_high"],
            [(e.label, e.estimand.upper(), e.estimate, e.std_error, *e.conf_int(level)) for e in self._estimates()],
        )

    def _notes(self) -> list[str]:
        return report.follow_up_notes(self) + summary.notes(self._at_horizon)

    def summary(self, level: float = 0.95) -> str:
        """Return a report: the risk difference, any warning, the estimates, the curves and the numbers at risk."""
        return report.as_text(self, level, self._notes())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.as_notebook_html(self, self._notes())

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        level: float = 0.95,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> str:
        """Return the study as one self-contained page, and write it to `path` if given.

        `labels` gives readable words for column names. Those for the status column, or for "status", name the event.
        """
        notes = summary.notes(self._at_horizon)
        text = report.page(self, self._estimates(), self._curves.is_exact, notes, level, title, labels)
        if path is not None:
            write_atomically(path, text)
        return text

    def to_frame(self, backend: str = "pandas", level: float = 0.95) -> Any:
        """Return the estimates as a "pandas", "polars" or "pyarrow" frame."""
        return self.table(level).to_frame(backend)

    def to_json(self, path: str | os.PathLike[str] | None = None, level: float = 0.95) -> str:
        """Return the estimates, curves, settings, warnings and diagnostics as JSON, and write it to `path` if given."""
        document = json.loads(self._at_horizon.to_json(level=level))
        tables = {"estimates": self.table(level), "curves": self.curve_table(level), "follow_up": self.follow_up}
        document |= {"horizon": self.horizon, "time_unit": self.time_unit}
        text = json.dumps(document | {name: table.to_records() for name, table in tables.items()}, indent=2)
        if path is not None:
            write_atomically(path, text + "\n")
        return text

    def plot_curves(self, ax: Any = None, level: float = 0.95, difference: bool = False) -> Any:
        """Draw both risk curves, or their `difference`, with limits and the numbers at risk. Return the axes."""
        names = ["difference"] if difference else ["risk_control", "risk_treated"]
        curves = self.curve_table(level)
        return plots.risk_curves(curves, names, self.at_risk, self._curves.is_exact, self.time_unit, level, ax)

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each arm's distribution of scores, and return the Matplotlib axes."""
        return self._at_horizon.plot_overlap(ax)

    def plot_balance(self, ax: Any = None, top: int = 20) -> Any:
        """Draw the `top` largest standardised mean differences, before and after weighting."""
        return self._at_horizon.plot_balance(ax, top)


def _in_arms(splits: Sequence[Split], measure: str, highest: float) -> dict[str, Estimate]:
    """Return both arms' means, which lie between 0 and `highest`, and their difference, by name."""
    means, found = [[split.mean(0), split.mean(1)] for split in splits], {}
    values = np.mean([np.r_[control.value, treated.value] for control, treated in means], axis=0).clip(0, highest)
    for part, slopes in {"control": (1, 0), "treated": (0, 1), "difference": (-1, 1)}.items():
        name = f"{measure}_{part}"
        pooled = pool([contrast(pair, slopes, name, splits[0].estimand) for pair in means])
        found[name] = replace(pooled, estimate=float(values @ slopes))
    return found


def _log_ratios(splits: Sequence[Split], tally: checks.Tally) -> dict[str, Estimate]:
    """Return the logarithms of those ratios that exist. An arm without an event has none."""
    found = {}
    for kind in ("risk", "odds") if tally.events.all() else ():
        try:
            found[kind] = pool([log_ratio(split.mean(0), split.mean(1), kind, split.estimand) for split in splits])
        except ValueError:
            continue
    return found


def survival_result(analysis: SurvivalAnalysis, request: SurvivalRequest) -> SurvivalResult:
    """Give the analysis's warnings, and return its result."""
    curves, splits, tally = analysis.curves, analysis.at_horizon.splits, analysis.tally
    effect, horizon = effect_result(analysis.at_horizon), float(curves.times[-1])
    rows = curves.at_risk[:, 0]
    counts = {"rows": rows, "events": tally.events[0], "competing": tally.competing[0], "censored": tally.censored[0]}
    counts["event_free"] = rows - tally.events[0] - tally.competing[0] - tally.censored[0]
    status = request.outcomes["status"]
    settings = {"status": status if is_name(status) else getattr(status, "name", None), "censored": request.censored}
    settings |= {"horizon": request.horizon} | dict(effect.settings or {})
    shared = {field.name: getattr(effect, field.name) for field in fields(SurvivalResult) if field.name in vars(effect)}
    shared["settings"] = {
        name: str(value) for name, value in settings.items() if value is not None and name != "missing_outcome"
    }
    shared |= _in_arms(splits, "risk", 1)
    shared |= _in_arms([restricted_mean_split(split, horizon) for split in splits], "restricted_mean", horizon)
    return SurvivalResult(
        **shared,
        horizon=horizon,
        time_unit="days" if request.in_days else None,
        follow_up=Table({"arm": list(ARM_NAMES)} | counts),
        _curves=curves,
        _log_ratios=_log_ratios(splits, tally),
        _at_horizon=effect,
    )
