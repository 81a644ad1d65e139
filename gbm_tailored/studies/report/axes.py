"""Axes whose ticks are round numbers at equal distances."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import count

#: A step between ticks is one of these, times a power of ten.
_ROUND_STEPS = (1, 2, 5)
#: Times also come in threes, sixes and fours, as months and hours do.
_TIME_STEPS = (*_ROUND_STEPS, 3, 6, 4)
_FEWEST_TIME_STEPS = 3
#: On an axis of odds, each tick is this many times the last. The largest spans the odds of any fitted score.
_ODDS_FACTORS = (2, 4, 10, 100, 10**4, 10**6)
#: Ticks outside these sizes are written with an exponent, to keep them short.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e6


@dataclass(frozen=True)
class Tick:
    """A tick's `value` on its axis, and its `text`."""

    value: float
    text: str


@dataclass(frozen=True)
class Axis:
    """An axis that runs from `low` to `high`."""

    low: float
    high: float
    ticks: list[Tick]

    def place(self, value: float) -> float:
        """Return how far along the axis a value lies, in percent. One beyond it lies at its end."""
        share = (value - self.low) / (self.high - self.low)
        return round(100 * min(max(float(share), 0.0), 1.0), 2)


def _rising_steps(span: Decimal) -> Iterator[Decimal]:
    """Yield the round steps in order, from one that is under a tenth of `span`."""
    for exponent in count(span.adjusted() - 2):
        for step in _ROUND_STEPS:
            yield Decimal(step).scaleb(exponent)


def _ticks(step: Decimal, multiples: range, factor: float = 1.0, suffix: str = "") -> list[Tick]:
    """Return the ticks at these `multiples` of `step`, which is in units that are `factor` times the values'."""
    shown = [multiple * step for multiple in multiples]
    is_plain = step >= _SMALLEST_PLAIN and max(map(abs, shown)) < _LARGEST_PLAIN
    ticks = []
    for number in shown:
        text = f"{number:,f}" if is_plain else f"{number.normalize():e}".replace("+", "")
        ticks.append(Tick(float(number) / factor, (text if number else "0") + suffix))
    return ticks


def _decimal(value: float) -> Decimal:
    """Return a float without the last digits, which are the noise of its arithmetic."""
    return Decimal(f"{value:.12g}")


def axis_around(values: Iterable[float], most_steps: int, factor: float = 1.0, suffix: str = "") -> Axis:
    """Return an axis that spans zero and the finite `values`, and ends on ticks.

    `most_steps` is at least 2. A tick's text is its value times `factor`, and then the `suffix`.
    """
    shown = [0.0, *(value * factor for value in values if math.isfinite(value))]
    low = _decimal(min(shown))
    high = _decimal(max(shown))
    if low == high:
        high = Decimal(1)
    for step in _rising_steps(high - low):
        multiples = range(math.floor(low / step), math.ceil(high / step) + 1)
        if len(multiples) <= most_steps + 1:
            break
    ticks = _ticks(step, multiples, factor, suffix)
    return Axis(ticks[0].value, ticks[-1].value, ticks)


def _time_step(horizon: Decimal, most_steps: int) -> Decimal:
    """Return a step that divides the horizon, or failing that the shortest round one."""
    for size in _TIME_STEPS:
        for exponent in (horizon.adjusted() - 1, horizon.adjusted()):
            step = Decimal(size).scaleb(exponent)
            if horizon % step == 0 and _FEWEST_TIME_STEPS <= horizon / step <= most_steps:
                return step
    return next(step for step in _rising_steps(horizon) if horizon // step <= most_steps)


def time_axis(horizon: float, most_steps: int = 6) -> Axis:
    """Return an axis from 0 to the `horizon`. The horizon has a tick only if it is a whole number of steps."""
    end = _decimal(horizon)
    step = _time_step(end, most_steps)
    return Axis(0.0, horizon, _ticks(step, range(int(end // step) + 1)))


def _odds_text(factor: int, power: int) -> str:
    odds = factor ** abs(power)
    text = f"{odds:,}" if odds < _LARGEST_PLAIN else f"{Decimal(odds).normalize():e}".replace("+", "")
    return f"{text}:1" if power > 0 else f"1:{text}"


def odds_axis(low: float, high: float, most_steps: int = 5) -> Axis:
    """Return an axis that spans the logits from `low` to `high`. Its ticks are odds, such as "1:10"."""
    for factor in _ODDS_FACTORS:
        step = math.log(factor)
        first = math.floor(low / step)
        last = max(math.ceil(high / step), first + 1)
        # Far from even odds, the powers of a small factor are no round numbers.
        are_round = factor % 10 == 0 or factor ** max(-first, last) <= 1000
        if last - first <= most_steps and are_round:
            break
    ticks = [Tick(power * step, _odds_text(factor, power)) for power in range(first, last + 1)]
    return Axis(ticks[0].value, ticks[-1].value, ticks)
