"""Put follow-up on a grid of times, on which hazards are plain probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study
from ..._core.rows.sums import Distribution
from .request import CENSORED, EVENT

#: Up to 60 distinct times of events are all kept. More give way to 30 of their quantiles and 20 even steps.
_MOST_TIMES = 60
_QUANTILES = 30
_EVEN_STEPS = 20
#: Tables and axes have at most 5 whole steps of a round size.
_MOST_TICKS = 5


def round_times(horizon: float) -> np.ndarray:
    """Return a few round times from 0, and the horizon."""
    sizes = 10 ** np.floor(np.log10(horizon) - 1) * np.array([1, 2, 5, 10, 20])
    size = sizes[horizon / sizes < _MOST_TICKS + 0.5][0]
    ticks = [float(f"{k * size:.3g}") for k in range(round(horizon / size))]
    return np.array([*ticks, horizon])


def draws_for(rows: Study, seed: int, purpose: str) -> np.random.Generator:
    """Return a generator for one block. Without a `purpose`, it could repeat the draws that simulated the rows."""
    return np.random.default_rng([seed, rows.offset, *purpose.encode()])


def sums_from_each_step(by_step: np.ndarray) -> np.ndarray:
    """Turn the rows that leave at each step into those that reach it. The shape is (arms, steps, ...)."""
    return by_step[:, ::-1].cumsum(axis=1)[:, ::-1]


@dataclass(frozen=True, kw_only=True, eq=False)
class GridStudy(Study):
    """`step` is each row's last point on the grid. `status` is as of then: follow-up is cut at the horizon."""

    step: np.ndarray
    status: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """`times` run from 0 to the horizon. `endings` holds the times of the events of any kind until then."""

    times: np.ndarray
    endings: Distribution

    @classmethod
    def of(cls, study: Blocks[Study], fixed: np.ndarray) -> Grid:
        """Return a study's grid. `fixed` holds the times that must be on it, and ends with the horizon."""
        horizon = fixed[-1]

        def times_of_events(rows: Study) -> Distribution:
            has_event = (rows.status != CENSORED) & (rows.y <= horizon)
            return Distribution.of(rows.y, rows.w * has_event)

        endings = study.sum(times_of_events)
        times = endings.values
        if len(times) > _MOST_TIMES:
            quantiles = endings.quantile(np.arange(1, _QUANTILES) / _QUANTILES)
            even = [float(f"{horizon * k / _EVEN_STEPS:.12g}") for k in range(1, _EVEN_STEPS)]
            times = np.r_[quantiles, even]
        return cls(np.unique(np.r_[times, round_times(horizon), fixed]), endings)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def is_exact(self) -> bool:
        """Whether every event lies on the grid, so that the curves are flat in between."""
        return bool(np.isin(self.endings.values, self.times).all())

    def place(self, rows: Study, seed: int) -> GridStudy:
        """Return the rows on the grid. An event counts at the end of its step.

        A row that is censored within a step was at risk for only some of the step's events. It stays to the end with
        that chance, as in the actuarial estimate: to round all such rows one way would bias the curves.
        """
        assert rows.status is not None
        status = np.where(rows.y > self.times[-1], CENSORED, rows.status)
        step = np.searchsorted(self.times[:-1], rows.y)
        shares = self.endings.share_up_to(self.times)
        before = shares[np.maximum(step - 1, 0)]
        after = shares[step]
        drawn = before + draws_for(rows, seed, "grid").random(len(step)) * (after - before)
        is_censored_within = (status == CENSORED) & (rows.y < self.times[step])
        leaves_early = is_censored_within & (self.endings.share_up_to(rows.y) <= drawn)
        return GridStudy(**replace(rows, status=status).parts(), step=step - leaves_early)

    def time_lost(self, study: Blocks[GridStudy]) -> np.ndarray:
        """Return the mean time from each step's events to the horizon, shape (arms, steps)."""

        def sums(rows: GridStudy) -> np.ndarray:
            cell = rows.t * len(self) + rows.step
            weights = rows.w * (rows.status == EVENT)
            return np.array([np.bincount(cell, part, 2 * len(self)) for part in (weights, weights * rows.y)])

        weight, total_time = study.sum(sums).reshape(2, 2, -1)
        step_ends = np.tile(self.times, (2, 1))
        mean_time = np.divide(total_time, weight, out=step_ends, where=weight > 0)
        return self.times[-1] - mean_time
