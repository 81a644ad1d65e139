"""What can be computed later from an analysis's predictions, with nothing fitted again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.inputs.validation import check_choice
from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.counts import for_table
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ...weighting.diagnostics.fit_quality import fit_table
from ...weighting.estimators import formulas
from ...weighting.estimators.influence import Linearised, as_estimate
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import contrast, log_ratio
from ...weighting.estimators.rare_events import count_events, outcome_range
from ..pipeline.split import Split, average


def _pseudo_outcomes(split: Split) -> Blocks[np.ndarray]:
    """Return the estimate plus each row's influence, for a sample weight of 1."""
    effect, total = formulas.aipw_effect(split.final, split.estimand), split.raw.sum(lambda rows: rows.w.sum())

    def values(raw: FittedStudy, final: FittedStudy) -> np.ndarray:
        kept = (final.w > 0) | (raw.w == 0)
        return effect.value + total * effect.influence(replace(final, w=kept.astype(float)))

    return split.raw.combine(split.final, values)


@dataclass(frozen=True)
class FollowUps:
    splits: Sequence[Split]
    schema: Schema
    #: That of the user's pandas frame, or None.
    index: Any
    #: Puts values for each row in the form of the user's table.
    columns: Callable[[Blocks[dict[str, np.ndarray]]], dict[str, Any]]

    def pooled(self, formula: Callable[[Any, str], Linearised], method: str) -> Estimate:
        return pool([split.estimate(formula, method) for split in self.splits])

    def mean(self, arm: int) -> Estimate:
        method = ("mean_control", "mean_treated")[arm]
        return pool([contrast([split.mean(arm)], [1], method, split.estimand) for split in self.splits])

    def unadjusted(self) -> Estimate:
        study = formulas.unweighted(self.splits[0].raw)
        events = count_events(study, "ate")
        added = None if events is None else events.added_variance()
        found = as_estimate(formulas.hajek_effect(study, "ate"), study, "unadjusted", "ate", added)
        return replace(found, estimand=self.splits[0].estimand)

    def ratio(self, kind: str) -> Estimate:
        check_choice(kind, ("risk", "odds"), "kind")
        low, high = outcome_range(self.splits[0].raw)
        if kind == "odds" and (low < 0 or high > 1):
            raise ValueError(f"an odds ratio needs an outcome between 0 and 1, but it runs from {low:g} to {high:g}")
        events = self.splits[0].events
        if events is not None and events.usual == 0 and not events.events.all():
            raise ValueError(
                "a ratio needs both means above zero, but one arm has no event; report the difference instead"
            )
        logarithms = [log_ratio(split.mean(0), split.mean(1), kind, split.estimand) for split in self.splits]
        return pool(logarithms).exponentiated()

    def pseudo_outcome(self) -> Any:
        repeats = side_by_side([_pseudo_outcomes(split) for split in self.splits])
        means = self.splits[0].raw.combine(repeats, lambda rows, values: for_table(rows, np.mean(values, axis=0)))
        return self.columns(means.map(lambda values: {"pseudo_outcome": values}))["pseudo_outcome"]

    def fit_quality(self) -> Table:
        return fit_table(average([split.raw for split in self.splits]))
