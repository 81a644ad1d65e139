"""The result of `estimate_effect`, and the ways to show and export it."""

from __future__ import annotations

import html
import json
import os
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagnostics import Diagnostics
from ..estimators.intervals import Estimate, estimate_table
from ..report import plots
from ..support.files import write_atomically
from ..support.table import Table, format_cell

_TITLES = {
    "ate": "Average treatment effect (ATE)",
    "att": "Average effect on the treated (ATT)",
    "atc": "Average effect on the controls (ATC)",
}
_EXPORTED = (
    *("estimand", "n_treated", "n_control", "n_folds", "repeats", "score_source", "recalibrated"),
    *("clip", "n_clipped", "trim", "n_trimmed", "warnings"),
)


@dataclass(frozen=True, repr=False, eq=False)
class EffectResult:
    """Estimates, diagnostics and the predictions behind them.

    Attributes
    ----------
    aipw, hajek, ipw : Estimate
        AIPW is the recommended one.
    propensity : the scores used, after any recalibration and clipping
    raw_propensity : the scores as the model gave them
    mu0, mu1 : out-of-fold predictions of the outcome without and with treatment
    weights : each row's inverse-probability weight; 0 if trimmed
    fold : the fold in which each row was held out
        These six are in the input's row order: arrays, or Dask series from `gbm_tailored.dask`. With repeats
        they are means, and `fold` is that of the first repeat.
    diagnostics : Diagnostics
    warnings : tuple of str
    n_clipped, n_trimmed : int
        The rows affected; with repeats, the most in any one.
    """

    aipw: Estimate
    hajek: Estimate
    ipw: Estimate
    estimand: str
    propensity: Any
    raw_propensity: Any
    mu0: Any
    mu1: Any
    weights: Any
    fold: Any
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    n_treated: int
    n_control: int
    n_folds: int
    repeats: int
    score_source: str
    recalibrated: bool
    clip: float | None
    trim: float | None
    n_clipped: int
    n_trimmed: int

    def table(self, level: float = 0.95) -> Table:
        """Return the three estimates with their intervals."""
        return estimate_table([self.aipw, self.hajek, self.ipw], level)

    def _headline(self, level: float) -> str:
        low, high = map(format_cell, self.aipw.conf_int(level))
        value = format_cell(self.aipw.estimate)
        return f"{_TITLES[self.estimand]}, by AIPW: {value} ({100 * level:g}% interval {low} to {high})"

    def _notes(self) -> list[str]:
        control, treated = self.diagnostics.effective_size["effective_size"]
        balance = self.diagnostics.balance
        before, after = (np.fmax.reduce(np.abs(balance[key]), initial=0) for key in ("smd_before", "smd_after"))
        notes = [
            f"Rows: {self.n_treated:,} treated and {self.n_control:,} control; "
            f"effective sizes {treated:,.0f} and {control:,.0f}.",
            f"Largest standardised mean difference: {before:.2f} before weighting, {after:.2f} after.",
            f"Scores: {self.score_source}{', recalibrated' * self.recalibrated}; {self.n_folds} folds"
            + (f", {self.repeats} repeats." if self.repeats > 1 else "."),
        ]
        if self.aipw.clusters:
            notes.append(f"Standard errors are clustered in {self.aipw.clusters:,} groups.")
        if self.clip:
            notes.append(f"Clipped: {self.n_clipped:,} scores, to [{self.clip:g}, {1 - self.clip:g}].")
        if self.trim:
            notes.append(
                f"Trimmed: {self.n_trimmed:,} rows with scores outside [{self.trim:g}, {1 - self.trim:g}]. "
                "The estimate describes the remaining rows."
            )
        return notes

    def summary(self, level: float = 0.95) -> str:
        """Return a report that leads with the recommended estimate and any warning."""
        alerts = [textwrap.fill(f"WARNING: {text}", 100, subsequent_indent="  ") for text in self.warnings]
        return "\n".join([self._headline(level), *alerts, "", str(self.table(level)), "", *self._notes()])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        leading = [self._headline(0.95), *(f"Warning: {text}" for text in self.warnings)]
        top = "".join(f"<p><strong>{html.escape(line)}</strong></p>" for line in leading)
        return f"<div>{top}{self.table()._repr_html_()}<p>{'<br>'.join(map(html.escape, self._notes()))}</p></div>"

    def to_frame(self, backend: str = "pandas", level: float = 0.95) -> Any:
        """Return the estimates as a "pandas", "polars" or "pyarrow" frame."""
        return self.table(level).to_frame(backend)

    def to_json(self, path: str | os.PathLike[str] | None = None, level: float = 0.95) -> str:
        """Return the estimates, settings, warnings and diagnostics as JSON, and write them to `path` if given."""
        diagnostics = {name: table.to_records() for name, table in self.diagnostics.tables().items()}
        document = {"recommended": "AIPW", "level": level, "estimates": self.table(level).to_records()}
        document |= {name: getattr(self, name) for name in _EXPORTED}
        document["diagnostics"] = {"scarce_share": self.diagnostics.scarce_share, **diagnostics}
        text = json.dumps(document, indent=2, allow_nan=False)
        if path is not None:
            write_atomically(path, text + "\n")
        return text

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each arm's distribution of scores, and return the Matplotlib axes."""
        return plots.overlap(self.diagnostics.overlap, ax)

    def plot_balance(self, ax: Any = None, top: int = 20) -> Any:
        """Draw the `top` largest standardised mean differences, before and after weighting."""
        return plots.balance(self.diagnostics.balance, ax, top)

    def plot_estimates(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the three estimates with their intervals."""
        return plots.estimates(self.table(level), ax, level)
