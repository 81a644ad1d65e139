"""A covariate that copies the treatment or the outcome is refused, in any coding and for any number of arms."""

import numpy as np
import pytest

import gbm_tailored as gt

from .cases import COVARIATES, client_for, make_study, run

CODINGS = {
    "a dose": {"control": 0, "low": 10, "high": 20},
    "a name": {"control": "a", "low": "b", "high": "c"},
    "a mark of one arm": {"control": 0, "low": 0, "high": 1},
    "a dose that controls lack": {"control": np.nan, "low": 10, "high": 20},
}


@pytest.mark.parametrize("back_end", ["pandas", pytest.param("dask", marks=pytest.mark.slow)])
@pytest.mark.parametrize("coding", CODINGS)
def test_a_copy_of_many_arms_is_refused(coding, back_end, request):
    frame = make_study().sort_values("arm", ignore_index=True)
    frame["dose"] = frame.arm.map(CODINGS[coding])
    with pytest.raises(ValueError, match="'dose' of X is a copy of the treatment"):
        run("arms", frame, back_end, client_for(back_end, request), covariates=[*COVARIATES, "dose"])


def test_a_column_that_gives_away_one_of_many_arms_is_suspect():
    frame = make_study()
    frame["dose"] = 20 * (frame.arm == "high") + frame.weight
    found = run("arms", frame, covariates=[*COVARIATES, "dose"])
    assert "'dose' of X nearly determines the treatment" in found.messages(gt.LeakageWarning)[0]


@pytest.mark.parametrize("coding", [{0: 0, 1: 1}, {0: 1, 1: 0}, {0: "ill", 1: "well"}])
def test_a_copy_of_a_binary_outcome_is_refused_in_any_coding(coding):
    frame = make_study().assign(twin=lambda f: f.recovered.map(coding))
    with pytest.raises(ValueError, match="'twin' of X is a copy of the outcome"):
        run("effect", frame, y="recovered", covariates=[*COVARIATES, "twin"])
