"""The readers alone, on many more forms than whole studies could afford. Sound columns must pass in silence."""

import datetime
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import gbm_tailored as gt
from gbm_tailored._core.inputs.covariates import Schema
from gbm_tailored._core.inputs.encoding import RawTable, learn_covariates, read_new_rows
from gbm_tailored._core.inputs.missing_codes import Extremes, may_hold_codes
from gbm_tailored._core.inputs.roles import choose_covariates, covariate_position
from gbm_tailored._core.inputs.spelling import Spellings
from gbm_tailored._core.inputs.text_formats import find_format

from ..helpers import run_page
from ..invariants.test_spelling import DATE_PATTERNS, as_dates, write_amounts

ROWS = 1500
RNG = np.random.default_rng(0)
SIGNAL = RNG.normal(size=ROWS)
TREATED = RNG.binomial(1, expit(SIGNAL))
AMOUNT = np.round(50 + 15 * SIGNAL).clip(1).astype(int)
#: Sites differ much in their share of treated rows, but their numbers say nothing.
SITE = RNG.permutation(100)[AMOUNT % 100]


def read(values, groups=None):
    """Return a column as it is encoded, whether it became categories, and its warnings."""
    data, found = learn_covariates(RawTable.read(pd.DataFrame({"x": values})), [TREATED], groups)
    return data.values[:, 0], bool(data.schema.categories), [str(warning) for warning in found]


def read_texts(texts):
    written = find_format(sorted(set(texts)))
    return [written.read(text) for text in texts]


@pytest.mark.parametrize("seed", range(30))
def test_amounts_in_any_locale(seed):
    rng = np.random.default_rng(seed)
    amounts = np.round(rng.lognormal(8, 3, 40)) * rng.choice([1, rng.choice([1, -1])], 40)
    assert_array_equal(read_texts(write_amounts(amounts, rng)), amounts)


@pytest.mark.parametrize(
    "cells",
    [
        {"(1,200)": -1200, "30": 30},
        {"12-": -12, "\u22125": -5, "+7": 7},
        {"-$3.50": -3.5, "$-2": -2, "$.25": 0.25},
        {"₹12,34,567": 1234567, "₹950": 950},
        {"1.5E+03": 1500, "2e-2": 0.02},
        {"12,5 %": 12.5, "7 %": 7},
        {"1.200": 1200, "950": 950},
        {"1.251": 1.251, "2.000": 2},
        {"\uff11\uff12": 12, "\u0661\u0662\u066b\u0665": 12.5},
        {"1 year": 1, "2 years": 2, "3": 3},
        {"0:30": 1 / 48, "6:00 pm": 0.75},
    ],
)
def test_ways_to_write_a_number(cells):
    assert_allclose(read_texts(list(cells)), list(cells.values()))


@pytest.mark.parametrize("pattern", DATE_PATTERNS)
@pytest.mark.parametrize(("first", "span"), [(18_300, 200), (10_000, 3000), (-9000, 20_000)])
def test_dates_in_any_order(pattern, first, span):
    days = np.random.default_rng(span).integers(first, first + span, 60)
    assert_allclose(read_texts([date.strftime(pattern) for date in as_dates(days.tolist())]), days)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y", "%b-%y", "%Y-%m", "%B %Y"])
def test_the_first_days_of_months(pattern):
    months = pd.date_range("2018-01-01", periods=30, freq="MS")
    assert_allclose(read_texts(list(months.strftime(pattern))), (months - pd.Timestamp(0)).days)


def test_months_in_other_languages():
    texts = ["mardi 2 juin 2020", "3. März 2020", "14 de agosto de 2020", "1 okt 2020"]
    dates = [(2020, 6, 2), (2020, 3, 3), (2020, 8, 14), (2020, 10, 1)]
    assert as_dates(read_texts(texts)) == [datetime.date(*date) for date in dates]


def test_cells_that_are_no_numbers_are_missing_and_named():
    cells = [*AMOUNT[:-3].tolist(), "n/a", "#DIV/0!", "about 40"]
    values, is_categorical, (message,) = read(cells)
    assert not is_categorical
    assert_array_equal(values, [*AMOUNT[:-3], np.nan, np.nan, np.nan])
    assert "missing: '#DIV/0!', 'about 40'" in message


DAYS = pd.Timestamp("2020-06-01") + pd.to_timedelta(np.round(60 * SIGNAL), "D")
ROMAN = ["", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]
UNREAD_ORDERS = {
    "feet and inches": [f"{x // 12}'{x % 12}\"" for x in AMOUNT],
    "ranges": [f"{x}000-{x}999" for x in AMOUNT],
    "mixed units": [f"{x}k" if x < 60 else f"{x / 1000}M" for x in AMOUNT],
    "weeks": DAYS.strftime("%G-W%V"),
    "days without a year": DAYS.strftime("%d-%b"),
    "Roman months": [f"{day.day} {ROMAN[day.month]} {day.year}" for day in DAYS],
    "whole numbers as categories": pd.Categorical(AMOUNT),
}


@pytest.mark.parametrize("case", UNREAD_ORDERS)
def test_an_order_that_cannot_be_read_is_pointed_out(case):
    _, is_categorical, (message,) = read(UNREAD_ORDERS[case])
    assert is_categorical
    assert "their order predicts" in message


NAMES = {
    "numbered sites": [f"site {x}" for x in SITE],
    "months in a word": [f"market {x + 10}" for x in SITE],
    "padded codes": [f"{x:05}" for x in SITE],
    "integer codes": pd.Categorical(SITE),
    "diagnoses": [f"{'EIJ'[x % 3]}{x}.{x % 7}" for x in SITE],
    "a few doses": [f"{x // 20 * 5} mg" for x in AMOUNT],
    "a few bands": [f"{x // 10}0-{x // 10}9" for x in AMOUNT],
    "counts with a top": [["0", "1", "2", "3+", "many"][x % 5] for x in AMOUNT],
    "composite keys": [["1 12", "11 2", "a"][x % 3] for x in AMOUNT],
    "grades": [["A", "A-", "A+"][x % 3] for x in AMOUNT],
}


@pytest.mark.parametrize("case", NAMES)
def test_names_stay_categories_in_silence(case):
    values, is_categorical, messages = read(NAMES[case])
    assert is_categorical
    assert len(set(values)) == len(set(NAMES[case]))
    assert not messages


def test_a_word_before_a_number_is_a_unit_if_the_order_predicts_and_it_names_no_clusters():
    texts = np.array([f"week {x}" for x in AMOUNT], dtype=object)
    assert_array_equal(read(texts)[0], AMOUNT)
    assert read(texts, groups=texts)[1:] == (True, [])


def test_the_remedy_for_names_that_were_read_as_numbers():
    texts = pd.Series([f"{x} B" for x in SITE])
    assert "integer codes and a categorical dtype" in read(texts)[2][0]
    assert read(pd.Categorical(pd.factorize(texts)[0]))[1]


@pytest.mark.parametrize(
    "labels",
    [
        ["AA", "Aa", "aa"],
        ["aX9bQ", "Ax9Bq", "k2Lm0P", "zZ1x", "qQ7"],
        ["250.0", "250.00", "250.01"],
        ["0.5", "0.50"],
        ["Zürich", "Zurich"],
        ["St. Ann", "St Ann"],
        ["school_01", "school 1"],
    ],
)
def test_differences_that_a_column_uses_are_kept(labels):
    spellings = Spellings.of(dict.fromkeys(labels, 10))
    assert not spellings.preferred
    assert "They count as different values" in str(spellings.warnings("x")[0])


def test_a_model_of_an_earlier_release_does_not_match_spellings():
    schema = Schema(1, ["city"], {0: ["Lyon", "Oslo"]}, [])
    with pytest.warns(gt.DataWarning, match="not fitted on"):
        (data,) = read_new_rows(pd.DataFrame({"city": ["Oslo", "oslo"]}), schema, "the model")
    assert_array_equal(data.values[:, 0], [1, np.nan])


def test_a_model_of_an_earlier_release_knows_its_timestamps_as_integers():
    schema = Schema(1, ["day"], {0: [0, 86_400 * 10**9]}, [])
    days = pd.Categorical(np.array(["1970-01-02", "1970-01-01"], dtype="datetime64[ns]"))
    (data,) = read_new_rows(pd.DataFrame({"day": days}), schema, "the model")
    assert_array_equal(data.values[:, 0], [1, 0])


SOUND = {
    "normal": SIGNAL,
    "skewed": np.exp(3 + SIGNAL),
    "age": RNG.integers(18, 91, ROWS),
    "scale": RNG.integers(1, 6, ROWS),
    "binary": TREATED,
    "count": RNG.poisson(3, ROWS),
    "top-coded": np.minimum(np.round(np.exp(11 + SIGNAL)), 99_999),
    "zero-inflated": TREATED * (1000 + AMOUNT),
    "signs": RNG.integers(-1, 2, ROWS),
    "scale without a middle": RNG.choice([-2, -1, 1, 2], ROWS),
    "change": np.round(3 * SIGNAL),
    "doses": RNG.choice([0, 1, 10, 100], ROWS),
}
CODED = [
    *[(name, code) for name in list(SOUND)[:6] for code in (-999, -9999.9, 99_999, -32768, 1e6)],
    *[(name, code) for name in ("age", "scale", "binary", "count") for code in (-1, -9, 99)],
    ("skewed", -1),
    ("scale", 9),
]


@pytest.mark.parametrize("name", SOUND)
def test_sound_numbers_have_no_codes(name):
    assert not read(SOUND[name])[2]


@pytest.mark.parametrize(("name", "code"), CODED)
def test_codes_are_found_in_any_blocks(name, code):
    values = SOUND[name].astype(float)
    values[:60] = code
    assert may_hold_codes(values[:, None]).all()
    whole = Extremes.of(values).codes()
    assert (whole.values, whole.rows) == ([code], 60)
    assert (Extremes.of(values[:40]) + Extremes.of(values[40:900]) + Extremes.of(values[900:])).codes() == whole


def test_several_codes_at_both_ends():
    values = SOUND["age"].astype(float)
    values[:50] = np.repeat([-9, -8, -7, 998, 999], 10)
    assert Extremes.of(values).codes().values == [-9, -8, -7, 998, 999]


MOMENT = datetime.datetime(1970, 1, 3, 12)
TIMES = {
    "timestamps": (MOMENT, 2.5),
    "time zones": (MOMENT.replace(tzinfo=datetime.timezone.utc), 2.5),
    "dates": (MOMENT.date(), 2),
    "durations": (datetime.timedelta(hours=36), 1.5),
    "times of day": (MOMENT.time(), 0.5),
}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("case", TIMES)
def test_dates_and_durations_are_days(case, library):
    cell, days = TIMES[case]
    data, (warning,) = learn_covariates(RawTable.read(library({"when": [cell, None]})))
    assert_array_equal(data.values[:, 0], [days, np.nan])
    assert "column 'when' of X holds dates or times" in str(warning)


def test_many_names_are_looked_up_in_linear_time():
    """A scan of the list for each of 30,000 names would take minutes."""
    names = [f"x{j}" for j in range(30_000)]
    schema = Schema(len(names), names, {}, [])
    start = time.process_time()
    assert choose_covariates(names, {}, names[::-1]) == names[::-1]
    assert [covariate_position(schema, name, "covariates") for name in names] == list(range(len(names)))
    assert time.process_time() - start < 3


@pytest.mark.xdist_group("docs/studies/tables.md")
def test_the_manual_gets_one_answer_from_numbers_and_text():
    page = run_page("docs/studies/tables.md")
    same, warning = page.printed.splitlines()
    assert same == "True"
    assert warning.startswith("column 'income' of X holds numbers stored as text. They are read as numbers")
    data, _ = learn_covariates(RawTable.read(page.names["as_names"][["income"]]), [page.names["treated"]])
    assert data.schema.categories


@pytest.mark.parametrize(("low", "high"), [("<{}", ">{}"), ("≤ {}", "{}+"), ("<= {}", ">={}")])
@pytest.mark.parametrize("unit", ["", " mg"])
def test_bounds_are_read_as_their_limits(low, high, unit):
    capped = AMOUNT.clip(25, 75)
    patterns = np.select([capped == 25, capped == 75], [low, high], "{}")
    values, _, (message,) = read([pattern.format(x) + unit for pattern, x in zip(patterns, capped, strict=True)])
    assert_array_equal(values, capped)
    assert "read as their limits" in message


def test_a_few_counts_with_an_open_end_stay_categories():
    assert read(np.array(["0", "1", "2", "3+"])[AMOUNT % 4])[1:] == (True, [])


@pytest.mark.parametrize("pattern", ["{year}Q{quarter}", "Q{quarter} {year}", "{year}-q{quarter}"])
def test_a_quarter_is_read_as_its_first_day(pattern):
    quarters = pd.period_range("2001Q1", periods=30, freq="Q")
    days = read_texts([pattern.format(year=each.year, quarter=each.quarter) for each in quarters])
    assert_array_equal(pd.to_datetime(days, unit="D"), quarters.to_timestamp())


def test_cells_without_the_unit_are_pointed_out():
    _, _, (message,) = read([f"{x}%" if x % 2 else f"{x / 100}" for x in AMOUNT])
    assert "without a unit" in message


@pytest.mark.parametrize(
    ("censored", "event", "third", "is_doubtful"),
    [
        ("No", "Yes", "Y", True),
        ("No", "Yes", "TRUE", True),
        ("alive", "dead", "daed", True),
        ("censored", "relapse", "cens.", True),
        ("alive", "relapse", "death", False),
        ("alive", "death", "death, other cause", False),
        ("censored", "cause 1", "cause 2", False),
    ],
)
def test_a_competing_event_that_resembles_a_named_status_is_pointed_out(censored, event, third, is_doubtful, recwarn):
    status = np.array([censored, event, third])[SITE % 3]
    table = pd.DataFrame({"x": SIGNAL, "t": TREATED, "time": AMOUNT, "status": status})
    result = gt.estimate_survival(
        table, "t", "time", "status", horizon=50, event=event, censored=censored, covariates=[]
    )
    assert any("other ways to write" in message for message in result.warnings) == is_doubtful
