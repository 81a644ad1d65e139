"""What docs/plugin/serving.md promises, tested on the page's own code and queries."""

import math
import re
from itertools import combinations

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from ...helpers import ROOT, run_page

duckdb = pytest.importorskip("duckdb")
PAGE = "docs/plugin/serving.md"
QUERIES = dict(
    zip(["mse", "bias", "att"], re.findall(r"```sql\n(.*?)```", (ROOT / PAGE).read_text(), re.S), strict=True)
)
LINKS = {
    "mse": lambda p: 1 / (1 - p) ** 2 - 1 / p**2 + 2 / (1 - p) - 2 / p,
    "bias": lambda p: 2 / (1 - p) - 2 / p,
    "att": lambda p: 2 / (1 - p) + 1 / (1 - p) ** 2 - 8 + mpmath.log(p / (1 - p)),
}
pytestmark = pytest.mark.xdist_group(PAGE)


@pytest.fixture(scope="module")
def page():
    for module in ("onnxruntime", "onnxmltools", "shap"):
        pytest.importorskip(module)
    return run_page(PAGE).names


def scores_by_sql(rule, z, **tables):
    with duckdb.connect(config={"threads": 1}) as database:
        for name, table in (tables | {"margins": pd.DataFrame({"id": range(len(z)), "z": z})}).items():
            database.register(name, table)
        return database.sql(QUERIES[rule]).df().sort_values("id").propensity.to_numpy()


def exact_pairs(rule, logits):
    """Return margins, and the scores that they stand for, from 60 digits."""
    with mpmath.workdps(60):
        scores = [1 / (1 + mpmath.exp(-mpmath.mpf(value))) for value in logits]
        return np.array([float(LINKS[rule](p)) for p in scores]), np.array(scores, dtype=float)


@pytest.mark.parametrize("rule", ["mse", "bias"])
def test_the_formulas_are_exact(rule):
    sizes = np.geomspace(1e-12, 45, 400)
    z, expected = exact_pairs(rule, np.r_[-sizes, 0, sizes])
    assert_allclose(scores_by_sql(rule, z), expected, rtol=2e-15)


def test_the_table_is_accurate_in_both_tails_and_holds_its_ends(page):
    z, expected = exact_pairs("att", np.linspace(-19.99, 19.99, 301))
    scores = scores_by_sql("att", np.r_[z, -1e30, 1e30], link_table=page["link_table"])
    assert_allclose(scores[:-2], expected, rtol=1e-4)
    assert_allclose(1 - scores[:-2], 1 - expected, rtol=1e-4)
    assert_allclose(logit(scores[-2:]), [-20, 20], rtol=1e-6)


def test_sql_gives_the_scores_of_a_drop_in(page):
    assert_allclose(scores_by_sql("mse", page["z"]), page["drop_in"].predict(page["plain"], page["X"]), rtol=1e-6)


def test_onnx_gives_the_scores(page):
    assert_allclose(page["served"], page["p"], rtol=1e-5)


def test_the_shap_values_are_those_of_the_whole_score(page):
    X, background, contributions = page["X"], page["background"], page["contributions"]
    assert_allclose(page["explainer"].expected_value + contributions.sum(axis=1), logit(page["p"][:10]), atol=1e-8)

    def worth(columns):
        rows = background.assign(**{name: X[name].iloc[0] for name in columns}).astype(X.dtypes)
        return logit(page["objective"].predict(page["booster"], rows)).mean()

    for position, name in enumerate(X.columns):
        others = X.columns.drop(name)
        subsets = [subset for size in range(3) for subset in combinations(others, size)]
        gains = [(worth([*subset, name]) - worth(subset)) / (3 * math.comb(2, len(subset))) for subset in subsets]
        assert contributions[0, position] == pytest.approx(sum(gains), abs=1e-8)
    age, visits, region = np.abs(contributions).mean(axis=0)
    assert min(age, region) > 3 * visits
