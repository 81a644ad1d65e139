"""Each arm's risk with no adjustment: that of Kaplan and Meier or, with competing events, of Aalen and Johansen.

It uses every time of an event, and not the grid. Each row's influence on it turns into an outcome for that row, so
that the errors of the adjusted curves, with their weights and clusters, serve here too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.sums import Distribution
from ..._core.types import FloatArray, IntArray
from ...weighting.estimators.means import Outcomes
from .grid import sums_from_each_step
from .request import CENSORED, EVENT

if TYPE_CHECKING:
    from .outcomes import GradedStudy


def _last_at_risk(rows: GradedStudy, times: FloatArray) -> IntArray:
    """Return the position of the last of the `times` at which each row was at risk.

    A row that is censored at the time of an event was at risk of it.
    """
    if_censored = np.searchsorted(times, rows.time, side="right") - 1
    if_ended = np.searchsorted(times, rows.time, side="left")
    return np.where(rows.status == CENSORED, if_censored, if_ended)


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """The weight `at_risk`, of `events`, and of `endings` of any kind at each time, all of shape (arms, times).

    The `times` run from 0 to the horizon. They hold every time of an ending, or 20,000 quantiles if there are more.
    """

    times: FloatArray
    at_risk: FloatArray
    events: FloatArray
    endings: FloatArray

    @classmethod
    def of(cls, study: Blocks[GradedStudy], grid_times: FloatArray) -> KaplanMeier:
        """Tally a study whose statuses are those at the horizon, which is the last of the `grid_times`."""
        ending_times = study.sum(lambda rows: Distribution.of(rows.time, rows.w * (rows.status != CENSORED)))
        times = np.union1d(ending_times.values, grid_times)

        def tally(rows: GradedStudy) -> FloatArray:
            cell = rows.t * len(times) + _last_at_risk(rows, times)
            kinds = (rows.w, rows.w * (rows.status == EVENT), rows.w * (rows.status != CENSORED))
            return np.array([np.bincount(cell, weights, 2 * len(times)) for weights in kinds], dtype=float)

        leaving, events, endings = study.sum(tally).reshape(3, 2, -1)
        return cls(times, sums_from_each_step(leaving), events, endings)

    @property
    def treated_share(self) -> float:
        control, treated = self.at_risk[:, 0]
        return float(treated / (control + treated))

    def _event_free_before(self, arm: int) -> FloatArray:
        """Return the chance of no event of any kind before each time."""
        passes = 1 - safe_divide(self.endings[arm], self.at_risk[arm])
        return np.r_[1, passes[:-1].clip(min=0).cumprod()]

    def _rises(self, arm: int) -> FloatArray:
        """Return the chance of the event at each time."""
        return self._event_free_before(arm) * safe_divide(self.events[arm], self.at_risk[arm])

    def risk_at(self, times: FloatArray, arm: int) -> FloatArray:
        """Return an arm's chance of the event until each of the `times`."""
        return self._rises(arm).cumsum()[np.searchsorted(self.times, times, side="right") - 1]

    def outcomes(self, rows: GradedStudy, arm: int, costs: FloatArray | float, until: FloatArray) -> Outcomes:
        """Return the expected cost of the event until some times, and that plus each row's influence on it.

        An event costs its entry in `costs`, which has one for each of `self.times`. With a cost of 1, the expected cost
        is the risk. The results have the shape (rows, len(until)), and the outcomes hold for the rows of `arm` only.
        """
        at_risk = self.at_risk[arm]
        expected = np.cumsum(costs * self._rises(arm))
        # An event adds its own cost. An ending of any kind also takes its share of the survivors' later costs.
        own_cost = safe_divide(costs * self._event_free_before(arm), at_risk)
        has_survivors = np.r_[at_risk[1:] > 0, False]  # After the last row at risk, nothing is left to take.
        share_of_survivors = safe_divide(1.0 * has_survivors, at_risk - self.endings[arm])

        ends = np.searchsorted(self.times, until)
        last = _last_at_risk(rows, self.times)[:, None]

        def martingale(is_case: np.ndarray, cases: FloatArray, factor: FloatArray) -> FloatArray:
            """Return the sum over time of `factor` times each row's observed less expected cases."""
            observed = is_case[:, None] * (last <= ends) * factor[last]
            compensator = np.cumsum(factor * safe_divide(cases, at_risk))
            return observed - compensator[np.minimum(last, ends)]

        has_ended = rows.status != CENSORED
        influence = martingale(rows.status == EVENT, self.events[arm], own_cost)
        influence += martingale(has_ended, self.endings[arm], share_of_survivors * expected)
        influence -= martingale(has_ended, self.endings[arm], share_of_survivors) * expected[ends]

        predicted = np.broadcast_to(expected[ends], influence.shape)
        return Outcomes(predicted + at_risk[0] * influence, predicted)
