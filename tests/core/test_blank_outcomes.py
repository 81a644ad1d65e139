"""Blanks that may mean "no" are pointed out, and a short list of prices is not taken for codes."""

import numpy as np
import pandas as pd
import pytest

import gbm_tailored as gt
from gbm_tailored._core.inputs.missing_codes import Extremes


def study(outcomes, **options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": rng.integers(2, size=200), "y": [outcomes[k] for k in rng.integers(3, size=200)]})
    return gt.estimate_effect(table, "t", "y", covariates=[], **options)


@pytest.mark.parametrize(("ticked", "blank", "event"), [("Yes", None, "Yes"), (1, np.nan, None), (True, None, None)])
def test_blanks_beside_one_value_may_mean_no(ticked, blank, event):
    with pytest.raises(ValueError, match=r'may mean "no".*fillna'):
        study([ticked, ticked, blank], event=event)
    with pytest.warns(gt.DataWarning, match=r'may mean "no".*fillna'):
        study([ticked, ticked, blank], event=event, missing_outcome="weight")


@pytest.mark.filterwarnings("error::gbm_tailored.DataWarning")
def test_blanks_beside_two_values_are_missing():
    with pytest.raises(ValueError, match=r"\); drop those rows"):
        study([0, 1, np.nan])
    assert study([0, 1, np.nan], missing_outcome="weight").n_missing_outcome > 0


@pytest.mark.parametrize(
    ("values", "rows_of_last", "is_code"),
    [
        ([9, 19, 29, 99], 100, False),
        ([9.99, 19.99, 29.99, 99.99], 100, False),
        ([9, 19, 29, 99], 5, True),
        ([9, 19, 29, 999], 100, True),
        ([9, 19, 29, -99], 100, True),
        ([1, 2, 3, 9], 100, True),
    ],
)
def test_a_common_price_is_no_code(values, rows_of_last, is_code):
    column = np.repeat(values, [100, 100, 100, rows_of_last]).astype(float)
    assert (Extremes.of(column).codes() is not None) == is_code
