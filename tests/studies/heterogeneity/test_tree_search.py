"""The search for a policy's tree, against trying every tree."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from gbm_tailored._core.inputs import covariates
from gbm_tailored._core.inputs.encoding import read_covariates
from gbm_tailored.studies.heterogeneity.tree_search import fit_tree


def every_question(frame):
    """Return the rows that go left under each possible question."""
    sides = []
    for _, column in frame.items():
        values = column.dropna().unique()
        if pd.api.types.is_numeric_dtype(column):
            present = [column <= value for value in values]
        else:
            present = [column.isin(values[list(keep)]) for keep in product([False, True], repeat=len(values))]
        sides += present + [side | column.isna() for side in present]
    return np.array(sides)


def best_gain(questions, gains, depth):
    if depth == 1:
        return (np.maximum(questions @ gains, 0) + np.maximum(~questions @ gains, 0)).max()
    return max(best_gain(questions, gains * left, 1) + best_gain(questions, gains * ~left, 1) for left in questions)


def decisions(table, gains, depth):
    data = read_covariates(table)
    return fit_tree(data, np.asarray(gains, float), np.ones(len(gains)), depth)(data)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10_000))
def test_no_tree_of_depth_one_or_two_gains_more_and_deeper_ones_gain_no_less(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "size": np.where(rng.random(60) < 0.2, np.nan, rng.normal(size=60)),
            "kind": rng.choice(np.array(["a", "b", "c", "d", None]), 60),
            "flag": rng.random(60) < 0.5,
            "year": rng.integers(2000, 2005, 60),
        }
    )
    gains = rng.standard_t(3, size=60)
    found = [gains @ decisions(frame, gains, depth) for depth in (1, 2, 3, 5)]
    questions = every_question(frame)
    assert found[:2] == pytest.approx([best_gain(questions, gains, depth) for depth in (1, 2)])
    assert min(found[2:]) >= found[1] - 1e-9


@pytest.mark.parametrize("levels", [5, 40])
def test_two_categories_that_matter_only_together_are_found(levels):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: pd.Categorical(rng.integers(levels, size=4000)) for name in "ab"})
    helps = (frame.a.astype(int) % 2 == frame.b.astype(int) % 2).to_numpy()
    assert_array_equal(decisions(frame, helps - 0.5, 2), helps)


def test_each_of_very_many_categories_is_decided_by_its_own_gain():
    rng = np.random.default_rng(0)
    shop = np.arange(6000) % 600
    gains = rng.normal(size=600)[shop]
    assert_array_equal(decisions(pd.DataFrame({"shop": pd.Categorical(shop)}), gains, 1), gains > 0)


def test_three_flags_that_must_all_be_set_are_found_at_depth_three():
    flags = np.random.default_rng(0).integers(2, size=(1000, 6))
    helps = flags[:, 3:].all(axis=1)
    gains = np.where(helps, 1, -3)
    assert not decisions(flags, gains, 2).any()
    assert_array_equal(decisions(flags, gains, 3), helps)


def test_a_wide_sparse_table_is_screened_for_the_columns_that_matter(monkeypatch):
    monkeypatch.setattr(covariates, "DENSE_CELLS", 100)
    flags = np.random.default_rng(0).random((1000, 300)) < 0.3
    helps = flags[:, 250] & ~flags[:, 299]
    assert_array_equal(decisions(sparse.csr_matrix(flags.astype(float)), helps - 0.5, 2), helps)


@pytest.mark.parametrize("threshold", [0, 3e-7, -25_000, 1.7e9])
def test_a_round_threshold_is_found_at_any_scale(threshold):
    values = threshold + np.random.default_rng(0).normal(size=(3000, 1)) * (abs(threshold) or 1)
    leaves = fit_tree(read_covariates(values), np.sign(values[:, 0] - threshold), np.ones(3000), 1)
    ((condition,),) = leaves.paths
    assert condition.low == threshold
