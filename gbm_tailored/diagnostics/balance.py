"""How far the arms differ in each covariate, before and after weighting."""

from __future__ import annotations

import numpy as np

from ..study.blocks import Blocks
from ..study.column_sums import ColumnSums, column_sums
from ..study.records import ScoredDesign
from ..support.table import Table

#: A gap of this share of a column's mean is rounding.
_ROUNDING = 1e-12


def balance_table(study: Blocks[ScoredDesign], estimand: str, labels: list[str]) -> Table:
    centre = study.sum(lambda rows: column_sums(rows.X.expand(), rows.w[None])).mean()[0]

    def by_arm(rows: ScoredDesign) -> ColumnSums:
        weights = np.array([rows.w * (1 - rows.t), rows.w * rows.t, *rows.arm_weights(estimand)])
        return column_sums(rows.X.expand(), weights, centre)

    sums = study.sum(by_arm)
    control, treated, weighted_control, weighted_treated = sums.mean(np.nan)
    control_variance, treated_variance, *_ = sums.variance(np.nan)
    # One yardstick serves before and after, so that weights cannot look good by widening the spread.
    spread = np.sqrt((control_variance + treated_variance) / 2)

    def standardised(gap: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(gap) <= _ROUNDING * np.abs(centre), 0.0, gap / spread)

    return Table(
        {
            "covariate": np.array(labels, dtype=object),
            "mean_control": control + centre,
            "mean_treated": treated + centre,
            "smd_before": standardised(treated - control),
            "smd_after": standardised(weighted_treated - weighted_control),
        }
    )
