"""Numbers as a reader wants them: rounded by their standard errors, and in their units."""

from __future__ import annotations

import math
import statistics
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

#: What stands in place of a number that does not exist.
NOT_KNOWN = "\N{EN DASH}"

#: The significant digits that a typical standard error shows.
_ERROR_DIGITS = 2
#: The significant digits of the largest value, where no error can decide.
_VALUE_DIGITS = 3
#: A float64 holds 15 significant digits. An error in the last three of them is only its rounding.
_MOST_DIGITS = 15
_NOISE = 1e-12
#: From this size on, or past this many decimal places, an exponent is easier to read.
_HUGE = 1e12
_MOST_PLACES = 8
_SMALLEST_P_VALUE = 0.001


def _places(size: float, digits: int) -> int:
    """Return the decimal places that show `digits` significant digits of `size`. Tens are -1 places."""
    _, exponent = f"{size:.{digits - 1}e}".split("e")
    return digits - 1 - int(exponent)


@dataclass(frozen=True)
class Rounding:
    """Writes all the numbers of one table to the same decimal place."""

    places: int
    #: Each number is multiplied by this first: 100 for a risk.
    factor: float = 1.0
    #: The power of ten that huge or tiny numbers share, or 0.
    exponent: int = 0
    separator: str = ","

    @classmethod
    def of(
        cls, values: Iterable[float], errors: Iterable[float], factor: float = 1.0, digits: int = _ERROR_DIGITS
    ) -> Rounding:
        """Return the rounding at which the median error shows `digits` digits, and the least at least one.

        Errors that are zero or missing have no say. Without any other, the largest value shows at least three digits.
        """
        sizes = [abs(value * factor) for value in values if math.isfinite(value)]
        largest = max(sizes, default=0.0)
        usable = [error * factor for error in errors if _NOISE * largest < error * factor < math.inf]
        if usable:
            places = max(_places(statistics.median(usable), digits), _places(min(usable), 1))
            largest = max(largest, min(usable))
        elif largest:
            places = _places(largest, _VALUE_DIGITS)
            if largest < _HUGE:
                places = max(places, 0)
        else:
            return cls(0, factor)

        places = min(places, _places(largest, _MOST_DIGITS))
        needs_exponent = largest >= _HUGE or (places > _MOST_PLACES and largest < 1)
        exponent = -_places(largest, 1) if needs_exponent else 0
        return cls(places, factor, exponent)

    def __call__(self, value: float) -> str:
        """Return `value` as text, with its thousands separated. One that rounds to zero has no sign."""
        if math.isnan(value):
            return NOT_KNOWN
        if math.isinf(value):
            return "infinity" if value > 0 else "-infinity"
        places = self.places + self.exponent
        rounded = round(float(value) * self.factor / 10.0**self.exponent, places) + 0.0
        digits = f"{rounded:{self.separator}.{max(places, 0)}f}"
        return f"{digits}e{self.exponent}" if self.exponent else digits

    def is_zero(self, value: float) -> bool:
        """Say whether `value` is written as zero."""
        return self(value) == self(0.0)


@dataclass(frozen=True)
class Scale:
    """What a result's numbers measure: a risk, or a quantity that may have a `unit`."""

    is_risk: bool = False
    unit: str = ""

    @property
    def factor(self) -> float:
        """What a number is multiplied by before it is shown."""
        return 100.0 if self.is_risk else 1.0

    @property
    def unit_of_change(self) -> str:
        """The unit of a difference."""
        return "percentage points" if self.is_risk or self.unit == "%" else self.unit

    def rounding(self, values: Iterable[float], errors: Iterable[float]) -> Rounding:
        """Return the rounding of a table of numbers on this scale."""
        return Rounding.of(values, errors, self.factor)

    def amount(self, number: str) -> str:
        """Return a rounded mean with its unit, such as "5.1%" or "1.78 kg"."""
        return _with_unit(number, "%" if self.is_risk else self.unit)

    def change(self, number: str) -> str:
        """Return a rounded difference with its unit, such as "4.6 percentage points"."""
        return _with_unit(number, self.unit_of_change)

    def cell(self, number: str) -> str:
        """Return a rounded mean for a table, whose heading names any unit but the percent."""
        return self.amount(number) if self.is_risk else number


RISK = Scale(is_risk=True)


def _with_unit(number: str, unit: str) -> str:
    """Return a number with its unit: a currency's sign before it, a percent sign right after it, others spaced."""
    if not unit or number == NOT_KNOWN:
        return number
    if unit == "%":
        return f"{number}%"
    if len(unit) == 1 and unicodedata.category(unit) == "Sc":
        sign = "-" if number.startswith("-") else ""
        return f"{sign}{unit}{number.removeprefix('-')}"
    return f"{number} {unit}"


def count(rows: float) -> str:
    """Return a number of rows."""
    return Rounding(0)(rows)


def as_given(value: float) -> str:
    """Return a number that the user chose, such as a time or a cost, without the noise of its arithmetic."""
    return f"{float(f'{value:.7g}'):,.15g}"


def percent(share: float) -> str:
    """Return a share as a percentage with one decimal place."""
    return RISK.amount(Rounding(1, RISK.factor)(share))


def confidence(level: float) -> str:
    """Return a confidence level, such as "95%"."""
    return f"{100 * level:g}%"


def p_value(value: float) -> str:
    """Return a p-value for a table."""
    if value < _SMALLEST_P_VALUE:
        return f"<\N{NO-BREAK SPACE}{_SMALLEST_P_VALUE}"
    return Rounding(3)(value)


def p_equals(value: float) -> str:
    """Return a p-value for a sentence."""
    if math.isnan(value):
        return "no p-value"
    relation = "" if value < _SMALLEST_P_VALUE else "=\N{NO-BREAK SPACE}"
    return f"p\N{NO-BREAK SPACE}{relation}{p_value(value)}"
