"""How well the models predict the rows that they did not see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..estimators.rare_events import outcome_range
from .overlap import ScoreHistogram

#: Returns a value for each row of a block.
_PerRow = Callable[[FittedStudy], np.ndarray]


@dataclass(frozen=True)
class OutcomeFit:
    """Weighted figures of the outcome and its predictions, over the rows that have an outcome."""

    mean: float
    variance: float
    squared_error: float
    treated_share: float
    #: True if the outcome has at most two values.
    binary: bool

    @classmethod
    def of(cls, study: Blocks[FittedStudy], arm: int | None = None) -> OutcomeFit:
        """Return the figures of one `arm`, or by default of both together."""

        def weights(rows: FittedStudy) -> np.ndarray:
            observed = rows.with_outcome().w
            return observed if arm is None else observed * (rows.t == arm)

        total = study.sum(lambda rows: weights(rows).sum())

        def average(values: _PerRow) -> float:
            return float(study.sum(lambda rows: weights(rows) @ values(rows)) / total)

        low, high = outcome_range(study)
        mean = average(lambda rows: rows.y)
        return cls(
            mean=mean,
            variance=average(lambda rows: (rows.y - mean) ** 2) if low < high else 0.0,
            squared_error=average(lambda rows: rows.residuals() ** 2),
            treated_share=average(lambda rows: rows.t),
            binary=not average(lambda rows: (rows.y > low) & (rows.y < high)),
        )

    @property
    def unexplained(self) -> float:
        """The share of the outcome's variance that the predictions leave."""
        return self.squared_error / self.variance if self.variance else float("nan")

    def unexplained_in_bulk(self, study: Blocks[FittedStudy]) -> float:
        """Return the unexplained share with errors held at one standard deviation, so that no outlier decides it."""

        def bounded_squares(errors: _PerRow) -> float:
            return study.sum(lambda rows: rows.with_outcome().w @ np.minimum(errors(rows) ** 2, self.variance))

        left = bounded_squares(FittedStudy.residuals)
        whole = bounded_squares(lambda rows: rows.y - self.mean)
        return min(self.unexplained, float(left / whole))


def _area_under_curve(study: Blocks[FittedStudy]) -> float:
    """Return the area under the scores' ROC curve. Scores whose odds are within 1% may count as tied."""
    control, treated = study.sum(ScoreHistogram.of).weight
    controls_below = control.cumsum() - control / 2
    return float(treated @ controls_below / (control.sum() * treated.sum()))


def fit_table(study: Blocks[FittedStudy]) -> Table:
    """Return the scores' and the outcomes' measures of fit, each beside that of a constant prediction."""
    totals = study.sum(FittedStudy.arm_totals)
    total = totals.sum()
    rate = totals[1] / total
    log_loss = study.sum(lambda rows: -rows.w @ np.log(np.where(rows.t, rows.p, 1 - rows.p))) / total
    entropy = -rate * np.log(rate) - (1 - rate) * np.log1p(-rate)
    brier = study.sum(lambda rows: rows.w @ (rows.t - rows.p) ** 2) / total
    lines = [
        ("propensity", "log_loss", log_loss, entropy),
        ("propensity", "brier", brier, rate * (1 - rate)),
        ("propensity", "auc", _area_under_curve(study), 0.5),
    ]
    for arm, name in enumerate(ARM_NAMES):
        fit = OutcomeFit.of(study, arm)
        lines.append((f"outcome, {name}", "rmse", np.sqrt(fit.squared_error), np.sqrt(fit.variance)))
        lines.append((f"outcome, {name}", "r2", 1 - fit.unexplained, 0.0))
    return Table.from_rows(["model", "metric", "value", "constant"], lines)
