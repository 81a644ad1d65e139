import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import gbm_tailored as gt
from gbm_tailored._core.rows.counts import MOST_PIECES

from .clusters import QUICK, effect, from_parts, per_row

pytestmark = pytest.mark.xdist_group("dask")
EFFECTS = {"control": 0, "drug": 1, "surgery": 3}


def three_arms(n=1500):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    scores = softmax(np.outer(x, [0, 0.5, -0.5]), axis=1)
    arm = np.array(list(EFFECTS))[(rng.random(n)[:, None] > scores.cumsum(axis=1)).sum(axis=1)]
    table = pd.DataFrame({"x": x, "arm": arm}).assign(**{f"p_{name}": scores[:, k] for k, name in enumerate(EFFECTS)})
    return table.assign(y=table.arm.map(EFFECTS) + x + rng.normal(size=n))


@pytest.mark.parametrize(
    "scores",
    [pytest.param({"propensity_model": QUICK}, marks=pytest.mark.slow), {"propensity": {a: f"p_{a}" for a in EFFECTS}}],
)
def test_compare_arms_agrees_with_memory(client, scores):
    local, options = three_arms(), {"covariates": ["x"], "reference": "drug", "folds": 2} | scores
    parts = [local[:0], local[local.arm == "surgery"], local[local.arm != "surgery"]]
    result = gt.dask.compare_arms(from_parts(*parts), "arm", "y", client=client, **options)
    expected = gt.compare_arms(local, "arm", "y", **options)
    assert type(result) is type(expected) and result.rows == expected.rows and list(result) == ["control", "surgery"]
    for arm, found in result.items():
        assert found.estimate == pytest.approx(expected[arm].estimate, abs=found.std_error / 2)
        assert found.estimate == pytest.approx(EFFECTS[arm] - 1, abs=3 * found.std_error)
        assert found.std_error == pytest.approx(expected[arm].std_error, rel=0.1)
    assert result.warnings == expected.warnings == ()


def test_compare_arms_names_scores_that_do_not_fit(client):
    local = three_arms(200)
    for propensity, message in [
        ({"control": 0.5, "drug": 0.5}, "exactly these arms"),
        ({"control": 0.5, "drug": 0.3, "surgery": "p_surgery"}, "do not add up to 1"),
        (np.full((200, 3), 1 / 3), "on Dask, propensity.* must be a column name"),
        ("p_drug", "as a dict by arm"),
    ]:
        with pytest.raises(ValueError, match=message):
            gt.dask.compare_arms(dd.from_pandas(local, npartitions=2), "arm", "y", propensity=propensity, client=client)


def collapsed(total):
    """Return 48 cells with their counts, and the standardised risk difference with its standard error."""
    cells = pd.MultiIndex.from_product([range(4), range(3), (0, 1), (0, 1)], names=["a", "b", "treated", "outcome"])
    cells = cells.to_frame(index=False)
    p, risk = expit(0.4 * cells.a - 0.4 * cells.b - 0.2), 0.2 + 0.08 * cells.a + 0.1 * cells.treated
    chances = np.where(cells.treated, p, 1 - p) * np.where(cells.outcome, risk, 1 - risk) / 12
    cells["n"] = np.random.default_rng(0).multinomial(total, chances)
    counts = cells.n.to_numpy().reshape(12, 2, 2)
    sizes, shares = counts.sum(axis=2), counts.sum(axis=(1, 2)) / total
    risks = counts[..., 1] / sizes
    return cells, shares @ (risks[:, 1] - risks[:, 0]), np.sqrt(shares**2 @ (risks * (1 - risks) / sizes).sum(axis=1))


@pytest.mark.parametrize("total", [MOST_PIECES // 10, 1000 * MOST_PIECES])
def test_counts_agree_with_memory_and_with_standardisation(client, total):
    cells, difference, std_error = collapsed(total)
    cells.loc[48] = [0, 0, 1, 1, 0]  # A count of 0.
    options = {"sample_weight": "n", "weight_kind": "count", "folds": 2}
    result = effect(client, from_parts(cells[:0], cells[:30], cells[30:48], cells[48:]), **options)
    expected = gt.estimate_effect(cells, "treated", "outcome", QUICK, **options)
    for reference in (expected.aipw.estimate, difference):
        assert result.aipw.estimate == pytest.approx(reference, abs=std_error / 2)
    for reference in (expected.aipw.std_error, std_error):
        assert result.aipw.std_error == pytest.approx(reference, rel=0.05)
    assert (result.n_treated, result.n_control) == (expected.n_treated, expected.n_control)
    rows = per_row(client, result, ("propensity", "weights", "pseudo_outcome"))
    assert rows.index.equals(cells.index) and np.abs(rows.propensity - expected.propensity).max() < 0.05
    assert rows.weights.sum() == pytest.approx(expected.weights.sum(), rel=0.01)
    assert np.average(rows.pseudo_outcome, weights=cells.n) == pytest.approx(result.aipw.estimate)
