"""The rows that a result keeps, with their predictions. Every follow-up is computed from these.

Each row has an outcome, a score and a predicted outcome in both arms, and so a pseudo-outcome and an influence on the
estimate. Survival and the contrasts of several arms put their rows in the same form, and override what differs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.inputs.validation import check_choice
from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.counts import for_table, table_rows
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.types import FloatArray, IntArray, Label, NativeSeries
from ...weighting.diagnostics.fit_quality import fit_table
from ...weighting.estimators import formulas
from ...weighting.estimators.influence import Linearised, as_estimate
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import contrast
from ...weighting.estimators.rare_events import count_events, outcome_range
from ...weighting.estimators.ratios import log_ratio
from ...weighting.estimators.sensitivity import BiasScale, BiasTerms, bias_scale
from ..pipeline.fitting_record import Fitting
from ..pipeline.split import Split, average
from .derived_labels import FittedScores
from .row_values import is_on_cluster

#: An estimator: it takes the rows and the estimand.
Formula = Callable[[Blocks[FittedStudy], str], Linearised]


def _pseudo_outcomes(split: Split) -> Blocks[FloatArray]:
    """Return the estimate plus each row's influence, for a sample weight of 1."""
    effect = formulas.aipw_effect(split.final, split.estimand)
    total_weight = split.raw.sum(lambda rows: rows.w.sum())

    def pseudo_outcomes(raw: FittedStudy, final: FittedStudy) -> FloatArray:
        is_trimmed = (final.w == 0) & (raw.w > 0)
        with_unit_weights = replace(final, w=np.where(is_trimmed, 0.0, 1.0))
        return effect.value + total_weight * effect.influence(with_unit_weights)

    return split.raw.combine(split.final, pseudo_outcomes)


@dataclass(frozen=True)
class FollowUps:
    """A study's rows and predictions, and what can be computed from them."""

    #: One for each repeat of the cross-fitting.
    splits: Sequence[Split]
    schema: Schema
    #: The index of the user's pandas frame, or None.
    index: Any
    #: Puts values for each row in the form of the user's table.
    columns: Callable[[Blocks[dict[str, np.ndarray]]], dict[str, NativeSeries]]

    #: In a survival study, what the rows' outcome is: "risk" or "restricted_mean".
    measure: ClassVar[str | None] = None
    _BIAS_TERMS: ClassVar[type[BiasTerms]] = BiasTerms

    @property
    def estimand(self) -> str:
        return self.splits[0].estimand

    @property
    def cluster(self) -> Any:
        """The Dask cluster that holds the rows, or None if they are in memory."""
        return getattr(self.splits[0].raw, "cluster", None)

    @property
    def are_reachable(self) -> bool:
        """Whether the rows are in memory, or on a cluster whose client is open."""
        return self.cluster is None or self.cluster.client.status == "running"

    @cached_property
    def fitted_scores(self) -> list[FittedScores]:
        """What the latest models and policies that were learnt from these rows predict for them."""
        return []

    def in_memory(self, values: Any) -> Any:
        """Return `values`, after computing them if they are a Dask collection."""
        if not is_on_cluster(values):
            return values
        client = None if self.cluster is None else self.cluster.client
        return values.compute(scheduler=client)

    def table_rows(self) -> int:
        """Return the number of rows in the user's table."""
        return self.splits[0].raw.sum(table_rows)

    def in_both_arms(self, study: Blocks[FittedStudy]) -> Blocks[FittedStudy]:
        """Return `study` with no weight on the rows that are in neither of the two arms. Here there are none."""
        return study

    def pooled(self, formula: Formula, method: str) -> Estimate:
        """Return an estimator's result, pooled over the repeats."""
        return pool([split.estimate(formula, method) for split in self.splits])

    def mean(self, arm: int) -> Estimate:
        """Return the mean outcome of the estimand's population, had all of it been in `arm`."""
        method = "mean_treated" if arm else "mean_control"
        return pool([contrast([split.mean(arm)], [1], method, self.estimand) for split in self.splits])

    def unadjusted(self) -> Estimate:
        """Return the difference of the arms' observed means."""
        study = formulas.unweighted(self.splits[0].raw)
        events = count_events(study, "ate")
        added_variance = None if events is None else events.added_variance()
        difference = as_estimate(formulas.hajek_effect(study, "ate"), study, "unadjusted", "ate", added_variance)
        return replace(difference, estimand=self.estimand)

    def ratio(self, kind: str) -> Estimate:
        """Return the "risk" ratio of the arms' means, or their "odds" ratio."""
        check_choice(kind, ("risk", "odds"), "kind")
        low, high = outcome_range(self.splits[0].raw)
        if kind == "odds" and (low < 0 or high > 1):
            raise ValueError(f"an odds ratio needs an outcome between 0 and 1, but it runs from {low:g} to {high:g}")
        repeats = [(split.mean(0), split.mean(1)) for split in self.splits]
        difference = self.pooled(formulas.aipw_effect, "aipw")
        return log_ratio(repeats, kind, difference, self.splits[0].events).exponentiated()

    def pseudo_outcome(self) -> NativeSeries:
        """Return each row's pseudo-outcome, averaged over the repeats, in the form of the user's table."""

        def as_column(rows: FittedStudy, repeats: list[FloatArray]) -> dict[str, np.ndarray]:
            return {"pseudo_outcome": for_table(rows, np.mean(repeats, axis=0))}

        repeats = side_by_side([_pseudo_outcomes(split) for split in self.splits])
        return self.columns(self.splits[0].raw.combine(repeats, as_column))["pseudo_outcome"]

    def fit_quality(self) -> Table:
        """Return how well the models predict out of fold."""
        return fit_table(average([self.in_both_arms(split.raw) for split in self.splits]))

    def subgroup_warnings(self, labels: list[Label], codes: Blocks[IntArray]) -> list[Warning]:
        """Return the warnings about subgroups that only this kind of study can give."""
        return []

    def bias_scale(self, split: Split) -> BiasScale:
        """Return how far a confounder of unit strength could move the estimate of `split`."""
        return bias_scale(split.final, split.estimate(formulas.aipw_effect, "aipw"), self._BIAS_TERMS)

    def refit_without(self, fitting: Fitting, columns: list[int]) -> Split:
        """Return the first repeat, analysed again as if the covariates at `columns` had not been measured."""
        return fitting.refit_without(columns, self.splits[0].final)


def is_binary(study: Blocks[FittedStudy]) -> bool:
    """Say whether every outcome is 0 or 1."""
    return study.sum(lambda rows: rows.w @ ((rows.y != 0) & (rows.y != 1))) == 0
