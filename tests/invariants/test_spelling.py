"""How a column is spelled does not change the answer, or the user is told.

Each case draws a study, writes one column in another way, and calls an entry point on a back end. Where the column can
be read, the figures must be those of the plain study. Where it cannot, a warning must name the column, and its remedy
must give those figures. `make test` runs a sample of the cases, and `make test-all` runs many more.
"""

import datetime
import itertools
import pickle
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt
from gbm_tailored._core.inputs.request import Request
from gbm_tailored._core.rows.records import concatenate_blocks
from gbm_tailored.dask.frames import read_frame
from gbm_tailored.studies.pipeline.options import Options

from ..dask.clusters import from_parts
from .cases import BACK_ENDS, COVARIATES, SCORES, STUDIES, client_for, make_study, quick_model, run

# Ways to write a column


def write_amounts(amounts, rng):
    """Write whole numbers in a locale and a unit that are drawn at random."""
    grouping, decimal = rng.choice(["|.", "|,", ",|.", ".|,", " |,", "\xa0|,", "\u202f|,", "'|.", "\u2019|."]).split(
        "|"
    )
    unit = rng.choice(["#", "# kr", "#\xa0€", "$#", "USD #", "Rs. #", "#円", "# m²", "# zł/yr", " # ", "kr #,-"])
    places = rng.choice([0, 2])
    marks = str.maketrans({",": grouping, ".": decimal})
    return [unit.replace("#", f"{amount:,.{places}f}".translate(marks)) for amount in amounts]


DATE_PATTERNS = [
    *["%d-%b-%y", "%d/%m/%Y", "%m/%d/%y", "%y-%m-%d", "%d.%m.%Y", "%Y-%m-%d", "%d%b%Y", "%Y年%m月%d日"],
    *["%B %d, %Y", "%a %d %b %Y", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%Y-%m-%d 05:30:00+05:30"],
]


def as_dates(days):
    return [datetime.date(1970, 1, 1) + datetime.timedelta(days=day) for day in days]


def write_dates(days, rng):
    pattern = rng.choice(DATE_PATTERNS)
    return [date.strftime(pattern) for date in as_dates(days)]


SLIPS = [
    str.upper,
    str.swapcase,
    lambda label: label + " ",
    lambda label: "\t" + label,
    lambda label: label + "\xa0",
    lambda label: "\ufeff" + label,
    lambda label: label + "\u200b",
    lambda label: label.replace(" ", "  ") + "\r",
    lambda label: unicodedata.normalize("NFD", label) + " ",
    lambda label: chr(ord(label[0]) + 0xFEE0) + label[1:],  # A full-width letter.
]


def mistype(labels, rng):
    """Give a slip to a fifth of the labels. All are in the second half, so that a first partition has none."""
    slips = rng.choice(SLIPS, 2, replace=False)
    written = list(labels)
    for row in range(len(written) // 2, len(written)):
        is_first_of_its_kind = written[row] not in written[:row]
        if rng.random() < 0.3 and not is_first_of_its_kind:
            written[row] = rng.choice(slips)(written[row])
    return written


def as_category(write):
    return lambda values, rng: pd.Categorical(write(values, rng))


def in_days(frame):
    return frame.assign(income=16_000 + frame.income / 100 + frame.age % 5)


def named(column, names):
    return lambda frame: frame.assign(**{column: frame[column].map(dict(enumerate(names)))})


def multiply_by_step(times, rng):
    """Compute tenths as a user might, in float64 or float32."""
    visits = np.round(10 * times).to_numpy()
    ways = [visits * 0.1, np.cumsum(np.r_[0, np.full(999, 0.1)])[visits.astype(int)], (2020 + visits / 10) - 2020]
    mixed = np.choose(rng.integers(3, size=len(visits)), ways)
    entry = rng.uniform(20, 90, len(visits)).astype(np.float32)
    in_float32 = [visits.astype(np.float32) * np.float32(0.1), (entry + times.to_numpy(np.float32)) - entry]
    return [ways[0], mixed, *in_float32][rng.integers(4)]


@dataclass(frozen=True)
class Spelling:
    """A way to `write` a `column` of the study, once that is `prepared`. The `entries` read it as it was."""

    column: str
    write: Callable
    entries: tuple[str, ...]
    options: dict = field(default_factory=dict)
    prepare: Callable = lambda frame: frame
    is_told: bool = True


ALL = STUDIES + SCORES
TWO_ARMS = ("effect", "survival", "cross_fit_propensity", "balance_scores", "diagnose")
SPELLINGS = {
    "amounts as text": Spelling("income", write_amounts, ALL),
    "amounts as categories": Spelling("income", as_category(lambda x, _: [f"{v:.0f} kr" for v in x]), ALL),
    "dates as text": Spelling("income", write_dates, ALL, prepare=in_days),
    "dates as categories": Spelling("income", as_category(write_dates), ALL, prepare=in_days),
    "dates": Spelling("income", lambda days, _: pd.to_datetime(as_dates(days)), ALL, prepare=in_days),
    "timestamps as categories": Spelling(
        "income", as_category(lambda days, _: pd.to_datetime(as_dates(days))), ALL, prepare=in_days
    ),
    "covariate labels": Spelling("city", mistype, ALL),
    "covariate categories": Spelling("city", as_category(mistype), ALL),
    "treatment": Spelling(
        "treated", mistype, TWO_ARMS, {"treated": "new drug"}, named("treated", ["none", "new drug"])
    ),
    "arms": Spelling("arm", mistype, ("arms",), {"reference": "low"}),
    "event": Spelling(
        "recovered", mistype, ("effect", "arms"), {"y": "recovered", "event": "yes"}, named("recovered", ["no", "yes"])
    ),
    "status": Spelling(
        "status",
        mistype,
        ("survival",),
        {"event": "dead", "censored": "alive"},
        named("status", ["alive", "dead", "moved"]),
    ),
    "status with a point": Spelling(
        "status",
        lambda codes, rng: [code + rng.choice(["", ".0"], p=[0.8, 0.2]) for code in codes],
        ("survival",),
        {"event": 1, "censored": 0},
        named("status", "012"),
    ),
    "groups": Spelling("school", mistype, (*STUDIES, "cross_fit_propensity"), {"groups": "school"}),
    "time": Spelling("time", multiply_by_step, ("survival",), {"times": [0.1 * 3, 0.7]}, is_told=False),
}


def all_cases():
    for name, spelling in SPELLINGS.items():
        for entry, back_end in itertools.product(spelling.entries, BACK_ENDS):
            if back_end != "dask" or entry in STUDIES:
                yield name, entry, back_end


def sample_of_cases():
    """Two cases of each spelling in memory."""
    rng = np.random.default_rng(0)
    for name in SPELLINGS:
        in_memory = [case for case in all_cases() if case[0] == name and case[2] != "dask"]
        yield from (in_memory[k] for k in rng.choice(len(in_memory), 2, replace=False))


def figures_of(found):
    if isinstance(found.result, gt.SurvivalResult):
        curves = found.result.curve_table()
        return np.r_[found.figures, curves["time"], curves["risk_control"], curves["risk_treated"]]
    return found.figures


def check_case(name, entry, back_end, seed, request):
    spelling = SPELLINGS[name]
    client = client_for(back_end, request)
    plain = spelling.prepare(make_study(seed))
    rng = np.random.default_rng([seed, *f"{name} {entry} {back_end}".encode()])
    written = plain.assign(**{spelling.column: spelling.write(plain[spelling.column], rng)})
    options = dict(spelling.options)
    if back_end == "dask" and entry != "arms":
        options["propensity"] = "score"

    expected = run(entry, plain, back_end, client, **options)
    found = run(entry, written, back_end, client, **options)
    assert_allclose(figures_of(found), figures_of(expected), rtol=1e-9, atol=1e-12)
    assert not expected.messages(gt.DataWarning)
    assert bool(found.messages(gt.DataWarning)) == spelling.is_told
    if spelling.is_told and entry in STUDIES:
        (message,) = found.messages(gt.DataWarning)
        assert f"column {spelling.column!r}" in message
        assert message in found.result.warnings


@pytest.mark.parametrize(("name", "entry", "back_end"), list(sample_of_cases()))
def test_a_spelling_gives_the_plain_answer(name, entry, back_end, request):
    check_case(name, entry, back_end, 0, request)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry", "back_end"), list(all_cases()))
def test_every_spelling_gives_the_plain_answer(name, entry, back_end, request):
    check_case(name, entry, back_end, 1, request)


# Codes for missing values are not recoded, but the user is told


CODED = [
    ("outcome", "effect", {}),
    ("outcome", "arms", {}),
    ("age", "effect", {}),
    ("age", "survival", {}),
    ("age", "diagnose", {}),
    ("age", "pilot", {}),
    ("age", "linear", {}),
    ("time", "survival", {}),
    ("weight", "effect", {"sample_weight": "weight"}),
    ("weight", "diagnose", {"sample_weight": "weight"}),
    ("weight", "lightgbm", {"sample_weight": "weight"}),
    ("status", "survival", {}),
]
SLOW_ON_DASK = pytest.param("dask", marks=pytest.mark.slow)


@pytest.mark.parametrize("back_end", ["pandas", SLOW_ON_DASK])
@pytest.mark.parametrize(("column", "entry", "options"), CODED)
def test_a_code_for_missing_values_is_pointed_out(column, entry, options, back_end, request):
    if back_end == "dask" and entry not in STUDIES:
        pytest.skip("it takes no Dask frame")
    rng = np.random.default_rng(list(f"{column} {entry}".encode()))
    code = rng.choice([99, 999, 9999] if column in ("time", "weight") else [-999, -99, 9999, 888])
    frame = make_study()
    frame.loc[380:, column] = code
    (message,) = run(entry, frame, back_end, client_for(back_end, request), **options).messages(gt.DataWarning)
    assert column in message
    assert str(code) in message


def test_the_remedy_for_a_coded_outcome_gives_the_effect():
    frame = make_study(rows=1000)
    frame.loc[::20, "outcome"] = -999
    (message,) = run("effect", frame).messages(gt.DataWarning)
    assert 'replace the codes with NaN and pass missing_outcome="weight"' in message
    found = run("effect", frame.replace(-999, np.nan), missing_outcome="weight")
    assert found.result.aipw.estimate == pytest.approx(2, abs=0.2)
    assert not found.messages(gt.DataWarning)


@pytest.mark.parametrize(("column", "entry", "label"), [("school", "effect", "NA"), ("arm", "arms", " ")])
def test_a_label_for_missing_values_is_pointed_out(column, entry, label):
    frame = make_study()
    frame.loc[::8, column] = label
    (message,) = run(entry, frame, groups="school").messages(gt.DataWarning)
    assert f"{column!r} has labels that look like missing values: {label!r}" in message


def test_the_functions_of_arrays_read_labels_and_codes_alike():
    frame = make_study()
    rng = np.random.default_rng(0)
    expected = gt.hajek(frame.treated, frame.outcome, frame.score, groups=frame.school)
    with pytest.warns(gt.DataWarning, match="groups has labels that differ"):
        assert gt.hajek(frame.treated, frame.outcome, frame.score, groups=mistype(frame.school, rng)) == expected
    with pytest.warns(gt.DataWarning, match="outcome y has 20 rows at -999"):
        gt.ipw(frame.treated, frame.outcome.mask(frame.index < 20, -999), frame.score)


# After the fit


def test_subgroups_with_mistyped_labels_are_the_plain_ones():
    frame = make_study()
    result = run("effect", frame).result
    with pytest.warns(gt.DataWarning, match="groups has labels that differ"):
        found = result.by(mistype(frame.city, np.random.default_rng(0)))
    assert found.to_records() == result.by("city").to_records()


def test_subgroups_of_a_column_of_dates_are_dates():
    frame = make_study().assign(wave=lambda f: pd.to_datetime(np.where(f.index % 2, "2020-01-31", "2021-06-01")))
    result = run("effect", frame, covariates=[*COVARIATES, "wave"]).result
    assert [row["group"] for row in result.by("wave").to_records()] == ["2020-01-31", "2021-06-01"]


@pytest.mark.parametrize("write", [write_amounts, write_dates])
def test_new_rows_are_read_as_the_fitted_ones_were(write, tmp_path):
    frame = in_days(make_study())
    plain = frame[COVARIATES]
    rng = np.random.default_rng(3)
    written = plain.assign(income=write(plain.income, rng))
    with pytest.warns(gt.DataWarning, match="'income'"):
        model = quick_model().fit(written, frame.treated)
    expected = quick_model().fit(plain, frame.treated).predict_proba(plain)

    model.save_model(tmp_path / "model.json")
    opened = gt.TailoredLGBMClassifier.load_model(tmp_path / "model.json")
    for each in (model, opened, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.predict_proba(written), expected)
        assert_allclose(each.predict_proba(written[:1]), expected[:1])
        assert_allclose(each.predict_proba(plain), expected)
        with pytest.warns(gt.DataWarning, match="'city' of X spells some categories in another way"):
            assert_allclose(each.predict_proba(written.assign(city=mistype(plain.city, rng))), expected)
    with pytest.warns(gt.DataWarning, match="'income' of X has values that are not written as.*'soon'"):
        model.predict_proba(written.assign(income="soon"))


def test_a_study_predicts_new_rows_that_are_written_as_text():
    frame = make_study()
    written = frame.assign(income=write_amounts(frame.income, np.random.default_rng(1)))
    expected = run("effect", frame).result.conditional_effects(["age", "income"]).predict(frame[:20])
    found = run("effect", written).result.conditional_effects(["age", "income"]).predict(written[:20])
    assert_allclose(found, expected)


def test_a_curve_is_read_at_a_time_however_it_was_computed():
    result = run("survival", make_study(), times=[0.1 * 3], horizon=np.float32(0.7)).result
    assert result.times == (0.3, 0.7)
    risks = result.risks_at([0.3, 0.1 * 3, 0.7 - 0.4, float(np.float32(0.1) * 3), 0.2999])["risk_control"]
    assert len(set(risks[:4])) == 1
    assert risks[4] < risks[0]


# What no one partition shows


@pytest.mark.parametrize(
    ("column", "values", "entry", "options", "message"),
    [
        ("recovered", ["Yes", "No", "Maybe"], "effect", {"y": "recovered", "event": "Yes"}, "two values.*has 3"),
        ("recovered", ["No", "No", "Maybe"], "arms", {"y": "recovered", "event": "Yes"}, "'Yes' is not one of"),
        ("treated", [1, 0, 2], "effect", {}, "must be binary.*0, 1, 2"),
        ("status", ["dead", "alive", "moved"], "survival", {"event": "dead"}, "pass censored="),
    ],
)
def test_dask_refuses_what_memory_refuses(column, values, entry, options, message, client):
    frame = make_study()
    shared, first, second = values
    frame[column] = [shared, first] * 100 + [shared, second] * 100
    with pytest.raises(ValueError, match=message) as in_memory:
        run(entry, frame, **options)
    with pytest.raises(ValueError, match=message) as on_dask:
        run(entry, from_parts(frame[:200], frame[200:]), "dask", client, **options)
    assert str(on_dask.value) == str(in_memory.value)


def test_dask_reads_mistyped_labels_and_text_as_the_plain_ones(client):
    """It reads only, since a whole study on Dask takes seconds."""
    plain = make_study()
    rng = np.random.default_rng(0)
    labels = {column: mistype(plain[column], rng) for column in ("city", "arm", "school")}
    written = plain.assign(income=write_amounts(plain.income, rng), **labels)
    request = Request("arm", {"outcome": "outcome"}, COVARIATES, groups="school", many_arms=True)

    def read(frame):
        reading = read_frame(from_parts(frame[:200], frame[200:]), request, Options(), client)
        rows = concatenate_blocks(reading.study.each(lambda rows: rows))
        return reading, np.c_[rows.X.values, rows.t, rows.groups % 1_000_003]

    (reading, found), (_, expected) = read(written), read(plain)
    assert_allclose(found, expected)
    assert reading.arms == ["control", "high", "low"]
    assert len(reading.warnings) == 4


@pytest.mark.slow
def test_dask_finds_one_format_for_all_partitions(client):
    """The first partition's "1.250" could be a fraction. Only the second shows that the point groups digits."""
    frame = make_study().assign(income=lambda f: np.where(f.index < 200, f.income + f.age, f.income * 40))
    written = frame.assign(income=[f"{amount:,.0f}".replace(",", ".") for amount in frame.income])
    expected, found = (run("effect", each, "dask", client, propensity="score") for each in (frame, written))
    assert_allclose(found.figures, expected.figures)


# Types that are not numbers or labels


@pytest.mark.parametrize("role", ["covariates", "t", "y", "groups", "sample_weight", "propensity"])
@pytest.mark.parametrize(
    "cells", [pl.struct("age", "weight"), pl.concat_list("age", "age"), pl.concat_list("age", "age").list.to_array(2)]
)
def test_a_nested_column_is_refused_by_name(role, cells):
    table = pl.from_pandas(make_study()).with_columns(odd=cells)
    with pytest.raises(ValueError, match="column 'odd'"):
        run("effect", table, **{role: "odd"})


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this Polars has no 128-bit integers")
def test_wide_integers_and_bytes_are_read_in_every_role():
    frame = make_study().assign(school=lambda f: f.index % 40, weight=lambda f: f.index % 3 + 1)
    table = pl.from_pandas(frame).cast(dict.fromkeys(["age", "treated", "recovered", "school", "weight"], pl.Int128))
    options = {"y": "recovered", "groups": "school", "sample_weight": "weight", "weight_kind": "sampling"}
    expected = run("effect", frame, **options).figures
    assert_allclose(run("effect", table.cast({"city": pl.Binary}), **options).figures, expected)
    assert gt.hajek(table["treated"], table["recovered"], frame.score) == gt.hajek(
        frame.treated, frame.recovered, frame.score
    )
