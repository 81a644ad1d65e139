"""Numbers and dates that are written as text: find the one format that a column uses, and read cells in it.

A cell alone is often ambiguous ("1,234", "01/02/20"), so the format is the one under which most of the column reads.
It is kept with a model, and new rows are read in the same way.
"""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .spelling import plain_text

#: A column has a format if this share of its distinct values reads in it. The rest are typing errors and remarks.
_LEAST_SHARE_READ = 0.9

_NUMBER = re.compile(
    r"(?P<before>\D*?)"
    r"(?P<digits>(?:(?<![^\W\d])[.,])?\d+(?:[.,' _]\d+)*)"
    r"(?P<exponent>[eE][-+]?\d{1,2}(?!\d))?"
    r"(?P<after>.*)"
)
#: A minus sign, but not the hyphen of "user-5".
_MINUS_BEFORE = re.compile(r"^-|(?<![^\W\d])- ?$")
_MINUS_AFTER = re.compile(r"^-(?= |$)")
#: Digits alone, or in groups: of three, or of two and then three as in India.
_WHOLE_PART = re.compile(r"\d*|(?!0)\d{1,3}(\D)(?:\d{2,3}\1)*\d{3}")
_ARABIC_MARKS = str.maketrans("\u066b\u066c", ".,")
#: The unit of a bare number. In a unit, "#" marks the number's place.
_NO_UNIT = "#"
#: Beside "1.2k", a bare "950" is not in the same unit.
_MULTIPLIER = re.compile(r"#(k|m|mn|mio|b|bn|t)\b")
#: What marks a value as beyond a limit, as in "<5" and "90+".
_BOUND = re.compile(r"^\s*(?:[<>]=?|[\u2264\u2265])|(?<=\d)\s*\+(?!\s*\d)")

_CLOCK = re.compile(
    r"T?(?<!\d)(?P<hours>\d{1,3}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?$)?",
    re.IGNORECASE,
)
#: How the months' names begin in the languages of Europe and the Americas that use Latin letters, without accents.
_MONTH_STEMS = (
    "jan ene gen",
    "feb fev",
    "mar maa mrt mrz",
    "apr abr avr",
    "may mai maj mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug ago aou",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic des",
)
_MONTH = re.compile("|".join(f"({stems.replace(' ', '|')})" for stems in _MONTH_STEMS))
#: A quarter of a year, as in "2012Q4". It stands for its first month.
_QUARTER = re.compile(r"(?<![a-z])q([1-4])(?!\d)")
_QUARTER_STARTS = {"1": " jan ", "2": " apr ", "3": " jul ", "4": " oct "}
#: The orders of day, month and year. Of two that fit a column alike, the earlier is taken.
_DATE_ORDERS = ("dmy", "mdy", "ymd", "my", "ym", "")
#: A later order is taken if it scatters the dates this many times less.
_FAR_LESS_SCATTER = 8
_YEARS = range(1800, 2200)
#: Years of two digits end here at the latest, as in POSIX.
_LAST_SHORT_YEAR = 2068
_EPOCH = datetime.date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class _WrittenNumber:
    """The parts of a cell such as "-1 234,5 kr"."""

    sign: int
    digits: str
    exponent: str
    unit: str

    @classmethod
    def of(cls, text: str) -> _WrittenNumber | None:
        match = _NUMBER.fullmatch(plain_text(text).translate(_ARABIC_MARKS))
        if match is None:
            return None
        before, minus_before = _MINUS_BEFORE.subn("", match["before"])
        after, minus_after = _MINUS_AFTER.subn("", match["after"])
        in_brackets = "(" in before and ")" in after
        sign = -1 if minus_before or minus_after or in_brackets else 1

        unit = re.sub(r"[ ()]", "", f"{before.replace('+', '')}#{after}").casefold()
        singular = re.sub(r"(?<=[a-z]{2})s$", "", unit.rstrip("."))
        return cls(sign, match["digits"], match["exponent"] or "", singular)

    def value(self, decimal_mark: str) -> float:
        """Return the number, or NaN if its marks cannot be read so."""
        whole, _, fraction = self.digits.partition(decimal_mark)
        if not _WHOLE_PART.fullmatch(whole) or not (fraction.isdecimal() or fraction == ""):
            return math.nan
        whole = re.sub(r"\D", "", whole)
        return self.sign * float(f"{whole or 0}.{fraction}{self.exponent}")


@dataclass(frozen=True)
class NumberFormat:
    """Numbers with this `decimal_mark` and any grouping of digits, in a `unit` such as "#kr" or "$#"."""

    decimal_mark: str = "."
    unit: str = _NO_UNIT

    def read(self, text: str) -> float:
        """Return the number in a cell, or NaN. A bound such as "<5" is read as its limit."""
        number = self.read_exactly(text)
        return self.read_exactly(_BOUND.sub("", text)) if math.isnan(number) else number

    def read_exactly(self, text: str) -> float:
        """Return the number in a cell that holds nothing but it and the unit, or NaN."""
        number = _WrittenNumber.of(text)
        if number is None:
            return math.nan
        unit_is_left_out = number.unit == _NO_UNIT and not _MULTIPLIER.search(self.unit)
        if number.unit != self.unit and not unit_is_left_out:
            return math.nan
        return number.value(self.decimal_mark)

    def lacks_unit(self, text: str) -> bool:
        """Say if a cell is a bare number other than 0, in a column whose other cells have a unit."""
        number = _WrittenNumber.of(text)
        if number is None or not self.has_unit:
            return False
        return number.unit == _NO_UNIT and abs(self.read(text)) > 0

    @property
    def has_unit(self) -> bool:
        return self.unit != _NO_UNIT

    @property
    def has_words(self) -> bool:
        return any(char.isalpha() for char in self.unit)

    def could_be_names(self, texts: Sequence[str]) -> bool:
        """Say if the cells are written as names often are: digits alone, after a word or padded with zeros."""
        written = [_WrittenNumber.of(text) for text in texts]
        digits = [number.digits for number in written if number is not None]
        if not all(each.isdecimal() for each in digits):
            return False
        prefix = self.unit.rpartition("#")[0]
        has_currency_sign = any(unicodedata.category(char) == "Sc" for char in prefix)
        is_padded = any(len(each) > 1 and each.startswith("0") for each in digits)
        return is_padded or (bool(prefix) and not has_currency_sign)


@dataclass(frozen=True)
class _WrittenDate:
    """The parts of a cell such as "1 June 2020 14:30". `fields` holds digits, and at `named_month` a month's number."""

    fields: list[str]
    named_month: int | None
    day_fraction: float | None

    @classmethod
    def of(cls, text: str) -> _WrittenDate:
        text = plain_text(text)
        clock = _CLOCK.search(text)
        if clock:
            text = f"{text[: clock.start()]} {text[clock.end() :]}"
        unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text.casefold()))
        unaccented = _QUARTER.sub(lambda quarter: _QUARTER_STARTS[quarter[1]], unaccented)

        fields: list[str] = []
        named_month = None
        for part in re.findall(r"\d+|[a-z]+", unaccented):
            month = _MONTH.match(part)
            if part.isdecimal():
                fields.append(part)
            elif month:
                if named_month is not None:  # The first was a weekday, such as "mardi".
                    del fields[named_month]
                named_month = len(fields)
                fields.append(str(month.lastindex))
        return cls(fields, named_month, _day_fraction(clock) if clock else None)

    def in_order(self, order: str) -> dict[str, str] | None:
        """Return the fields by "d", "m" and "y", or None if they cannot stand in this `order`."""
        if len(self.fields) != len(order):
            return None
        if self.named_month is not None and order[self.named_month] != "m":
            return None
        parts = dict(zip(order, self.fields, strict=True))
        may_be_short = len(order) == 3 or self.named_month is not None
        if order and len(parts["y"]) not in ((2, 4) if may_be_short else (4,)):
            return None
        if max(len(parts.get("d", "")), len(parts.get("m", ""))) > 2:
            return None
        return parts


def _day_fraction(clock: re.Match[str]) -> float:
    hours = int(clock["hours"])
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"].lower() == "p" else 0)
    seconds = float((clock["seconds"] or "0").replace(",", "."))
    minutes = 60 * hours + int(clock["minutes"]) + seconds / 60
    if clock["sign"]:
        offset = 60 * int(clock["zone_hours"]) + int(clock["zone_minutes"] or 0)
        minutes -= offset if clock["sign"] == "+" else -offset
    return minutes / (24 * 60)


@dataclass(frozen=True)
class DateFormat:
    """Dates whose day, month and year stand in this `order`, with or without a time. An empty order is a time alone.

    A year of two digits lies in the hundred years from `first_year`.
    """

    order: str = "ymd"
    first_year: int = _LAST_SHORT_YEAR - 99

    def read(self, text: str) -> float:
        """Return the days since the start of 1970, or NaN. A date that opens with its full year always reads."""
        return self.days(_WrittenDate.of(text))

    def days(self, date: _WrittenDate) -> float:
        """Do the same for a cell that is already split into its parts."""
        if not self.order:
            return math.nan if date.fields or date.day_fraction is None else date.day_fraction
        is_iso = len(self.order) == len(date.fields) == 3 and len(date.fields[0]) == 4
        parts = date.in_order("ymd" if is_iso else self.order)
        if parts is None:
            return math.nan

        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year = self.first_year + (year - self.first_year) % 100
        if year not in _YEARS:
            return math.nan
        try:
            day = datetime.date(year, int(parts["m"]), int(parts.get("d", 1)))
        except ValueError:
            return math.nan
        return day.toordinal() - _EPOCH + (date.day_fraction or 0.0)


TextFormat = NumberFormat | DateFormat


def date_of(days: float) -> datetime.datetime:
    """Return the moment, to the second, that lies so many days after the start of 1970."""
    return datetime.datetime.fromordinal(_EPOCH) + datetime.timedelta(seconds=round(days * 24 * 60 * 60))


def find_format(texts: Sequence[str]) -> TextFormat | None:
    """Return the format in which nearly all of a column's distinct `texts` read, or None."""
    with_digits = [text for text in texts if re.search(r"\d", text)]
    needed = _LEAST_SHARE_READ * len(texts)
    if not with_digits or len(with_digits) < needed:
        return None
    number_format = _find_number_format(with_digits, needed)
    if number_format is not None and not number_format.has_unit:
        return number_format
    return _find_date_format(with_digits, needed) or number_format


def _find_number_format(texts: Sequence[str], needed: float) -> NumberFormat | None:
    exact = [text for text in texts if not _BOUND.search(text)]  # "0", "1" and "2+" are bands, and "+" is no unit.
    numbers = [number for number in map(_WrittenNumber.of, exact) if number is not None]
    units = Counter(number.unit for number in numbers if number.unit != _NO_UNIT)
    unit, count = units.most_common(1)[0] if units else (_NO_UNIT, 0)
    if count <= len(texts) - needed:  # A stray remark, such as "5 (est.)", is no unit.
        unit = _NO_UNIT

    found = NumberFormat(_find_decimal_mark(numbers), unit)
    read = sum(not math.isnan(found.read_exactly(text)) for text in texts)
    return found if read >= needed else None


def _find_decimal_mark(numbers: Sequence[_WrittenNumber]) -> str:
    """Return the mark under which more numbers read. Where both do, as in "1.250", guess what the mark is for."""
    with_point = sum(not math.isnan(number.value(".")) for number in numbers)
    with_comma = sum(not math.isnan(number.value(",")) for number in numbers)
    if with_point != with_comma:
        return "." if with_point > with_comma else ","

    has_point = ["." in number.digits for number in numbers]
    are_round = all(number.digits.endswith("0") for number in numbers)
    point_groups_digits = any(has_point) and (are_round or not all(has_point))
    return "," if point_groups_digits else "."


def _find_date_format(texts: Sequence[str], needed: float) -> DateFormat | None:
    """Of the orders that read most dates, return the first, unless another scatters them far less."""
    dates = [_WrittenDate.of(text) for text in texts]
    days_read = {}
    for order in _DATE_ORDERS:
        in_order = [date.in_order(order) for date in dates]
        fields = [each for each in in_order if each is not None]
        if len(fields) >= needed and _is_plausible(order, fields):
            candidate = DateFormat(order, _first_year(fields))
            days = np.array([candidate.days(date) for date in dates])
            days_read[candidate] = np.sort(days[~np.isnan(days)])

    most = max(map(len, days_read.values()), default=0)
    if most < needed:
        return None
    scatter = {each: _scatter(days) for each, days in days_read.items() if len(days) == most}
    least = min(scatter.values())
    return next(each for each in scatter if scatter[each] <= _FAR_LESS_SCATTER * least)


def _scatter(days: np.ndarray) -> float:
    """Return the span of sorted dates times their largest gap. Both grow when days are taken for months or years."""
    return float(np.ptp(days) * np.diff(days).max(initial=0))


def _is_plausible(order: str, fields: Sequence[dict[str, str]]) -> bool:
    """Say if fields that could stand in this order are not better explained otherwise."""
    if not order:
        return True
    years = {int(each["y"]) for each in fields}
    if len(order) == 3:
        return years != {1}  # The first day of each month.
    months = {each["m"] for each in fields}
    years_are_days = 28 <= max(years) <= 31 or (order == "ym" and max(years) <= 31)  # As in "16-Jun".
    return len(months) >= 3 and not years_are_days  # "market 41" and "market 42" are not March of those years.


def _first_year(fields: Sequence[dict[str, str]]) -> int:
    """Return the start of the hundred years that holds a column's two-digit years closest together."""
    years = sorted({int(each["y"]) for each in fields if len(each.get("y", "")) == 2})
    if not years:
        return DateFormat.first_year
    gaps = np.diff([*years, years[0] + 100])
    latest = 2000 + years[gaps.argmax()]
    if latest > _LAST_SHORT_YEAR:
        latest -= 100
    return latest + int(gaps.max()) // 2 - 99
