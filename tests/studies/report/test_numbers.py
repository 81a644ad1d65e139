"""Rounding, units and ticks, for numbers of any size."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbm_tailored.studies.report.axes import axis_around, odds_axis, time_axis
from gbm_tailored.studies.report.rounding import RISK, Rounding, Scale, p_equals

quickly = settings(max_examples=100, deadline=None, derandomize=True, database=None)
sizes = st.floats(-25, 25).map(lambda exponent: 10.0**exponent)
shares = st.floats(-1, 1).map(lambda share: round(share, 6))


def number(text):
    return float(text.replace(",", "").removesuffix("%"))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.4412, 0.487, "3.44"),
        (-230.989, 26.2, "-231"),
        (8133.0, 1483.0, "8,100"),
        (0.5, 0.0996, "0.50"),
        (-0.004, 1.2, "0.0"),
        (1.2342e15, 2.1e13, "1.234e15"),
        (1.2342e-11, 2.1e-13, "1.234e-11"),
        (1e9 + 0.123, 0.05, "1,000,000,000.123"),
        (2.0, 0.0, "2.00"),
        (2.0, 1e-16, "2.00"),
        (1234.2, math.nan, "1,234"),
        (0.0, 0.0, "0"),
        (math.nan, math.nan, "\N{EN DASH}"),
    ],
)
def test_a_number_is_rounded_by_its_error(value, error, text):
    assert Rounding.of([value], [error])(value) == text


@quickly
@given(sizes, st.lists(st.tuples(shares, st.floats(1e-4, 10)), min_size=1, max_size=5))
def test_a_table_has_one_rounding_that_loses_less_than_any_error(size, lines):
    values, errors = size * np.transpose(lines)
    written = Rounding.of(values, errors)
    texts = [written(value) for value in values]
    assert len({len(text.partition("e")[0].partition(".")[2]) for text in texts}) == 1
    assert max(map(len, texts)) <= 20
    for value, error, text in zip(values, errors, texts, strict=True):
        assert abs(number(text) - value) <= 0.53 * error
        assert number(written(error)) > 0


def test_units_stand_where_a_reader_expects_them():
    assert RISK.amount(RISK.rounding([0.05089], [0.012])(0.05089)) == "5.1%"
    assert RISK.change("4.6") == Scale(unit="%").change("4.6") == "4.6 percentage points"
    assert Scale(unit="kg").amount("1.8") == "1.8 kg"
    assert Scale(unit="$").change("-1,790") == "-$1,790"
    assert [p_equals(p).split() for p in (0.0004, 0.5)] == [["p", "<", "0.001"], ["p", "=", "0.500"]]


def assert_even(axis, most_steps):
    steps = np.diff([tick.value for tick in axis.ticks])
    assert 1 <= len(steps) <= most_steps
    assert steps == pytest.approx(steps[0], rel=1e-9, abs=0)
    assert len({tick.text for tick in axis.ticks}) == len(axis.ticks)
    assert max(len(tick.text) for tick in axis.ticks) <= 9


@quickly
@given(sizes, st.lists(shares | st.just(math.nan), max_size=4), st.integers(2, 6), st.sampled_from([1.0, 100.0]))
def test_an_axis_of_values_has_even_ticks_and_spans_them(size, values, most_steps, factor):
    values = size * np.array(values)
    axis = axis_around(values, most_steps, factor)
    assert_even(axis, most_steps)
    inside = np.r_[0, values[~np.isnan(values)]] * (1 - 1e-9)
    assert axis.low <= inside.min() and inside.max() <= axis.high
    for tick in axis.ticks:
        assert number(tick.text) == pytest.approx(factor * tick.value, rel=1e-12, abs=0)


@quickly
@given(sizes | st.integers(1, 4000), st.sampled_from([4, 6]))
def test_an_axis_of_time_has_even_ticks_up_to_the_horizon(horizon, most_steps):
    axis = time_axis(horizon, most_steps)
    assert_even(axis, most_steps)
    first, second = axis.ticks[:2]
    assert first.value == 0 and -1e-9 * horizon <= horizon - axis.ticks[-1].value < second.value


@pytest.mark.parametrize(("horizon", "step"), [(120, 20), (5, 1), (36, 6), (7, 2), (365, 100), (0.3, 0.1)])
def test_a_step_of_time_divides_the_horizon_where_it_can(horizon, step):
    assert time_axis(horizon).ticks[1].value == step


@quickly
@given(st.floats(-23.1, 23.1), st.floats(-23.1, 23.1))
def test_an_axis_of_odds_has_even_ticks(one, other):
    low, high = sorted([one, other])
    axis = odds_axis(low, high)
    assert_even(axis, 5)
    assert axis.low <= low + 1e-9 and high - 1e-9 <= axis.high
    for tick in axis.ticks:
        treated, control = map(number, tick.text.split(":"))
        assert math.log(treated / control) == pytest.approx(tick.value)
