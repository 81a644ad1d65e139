"""How well the models predict the rows that they did not see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..estimators.rare_events import outcome_range
from .overlap import ScoreHistogram


@dataclass(frozen=True)
class OutcomeFit:
    """Weighted figures, over the rows that have an outcome."""

    mean: float
    variance: float
    squared_error: float
    treated_share: float
    binary: bool

    @classmethod
    def of(cls, study: Blocks[FittedStudy], arm: int | None = None) -> OutcomeFit:
        def weights(rows: FittedStudy) -> np.ndarray:
            return rows.with_outcome().w * (arm is None or rows.t == arm)

        total, (low, high) = study.sum(lambda rows: weights(rows).sum()), outcome_range(study)
        mean = study.sum(lambda rows: weights(rows) @ rows.y) / total
        return cls(
            mean=float(mean),
            variance=float(study.sum(lambda rows: weights(rows) @ (rows.y - mean) ** 2) / total) if low < high else 0.0,
            squared_error=float(study.sum(lambda rows: weights(rows) @ rows.residuals() ** 2) / total),
            treated_share=float(study.sum(lambda rows: weights(rows) @ rows.t) / total),
            binary=not study.sum(lambda rows: weights(rows) @ ((rows.y > low) & (rows.y < high))),
        )

    def unexplained_in_bulk(self, study: Blocks[FittedStudy]) -> float:
        """Return the unexplained share with errors held at one standard deviation, so that no outlier decides it."""

        def bulk(deviations: Callable[[FittedStudy], np.ndarray]) -> float:
            return study.sum(lambda rows: rows.with_outcome().w @ np.minimum(deviations(rows) ** 2, self.variance))

        return min(self.unexplained, float(bulk(FittedStudy.residuals) / bulk(lambda rows: rows.y - self.mean)))

    @property
    def unexplained(self) -> float:
        return self.squared_error / self.variance if self.variance else float("nan")


def _area_under_curve(study: Blocks[FittedStudy]) -> float:
    """Scores whose odds are within 1% may count as tied."""
    control, treated = study.sum(ScoreHistogram.of).weight
    return float(treated @ (control.cumsum() - control / 2) / (control.sum() * treated.sum()))


def fit_table(study: Blocks[FittedStudy]) -> Table:
    """Return each figure beside that of a constant prediction."""
    totals = study.sum(FittedStudy.arm_totals)
    rate = totals[1] / totals.sum()
    log_loss = study.sum(lambda rows: -rows.w @ np.log(np.where(rows.t, rows.p, 1 - rows.p))) / totals.sum()
    brier = study.sum(lambda rows: rows.w @ (rows.t - rows.p) ** 2) / totals.sum()
    lines = [
        ("propensity", "log_loss", log_loss, -rate * np.log(rate) - (1 - rate) * np.log1p(-rate)),
        ("propensity", "brier", brier, rate * (1 - rate)),
        ("propensity", "auc", _area_under_curve(study), 0.5),
    ]
    for arm, name in enumerate(("outcome, control", "outcome, treated")):
        fit = OutcomeFit.of(study, arm)
        lines += [
            (name, "rmse", np.sqrt(fit.squared_error), np.sqrt(fit.variance)),
            (name, "r2", 1 - fit.unexplained, 0.0),
        ]
    return Table.from_rows(["model", "metric", "value", "constant"], lines)
