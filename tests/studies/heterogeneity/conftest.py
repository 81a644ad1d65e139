import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gbm_tailored as gt


def customers(n=2000, seed=0):
    """The effect is 1 + 2 [city is Oslo] - 1.5 [age > 50]. `truth` and `score` are no covariates."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n),
            "city": rng.choice(["Lyon", "Oslo", "Pune"], n),
            "member": rng.random(n) < 0.4,
            "income": np.where(rng.random(n) < 0.1, np.nan, rng.normal(50, 10, n)),
        }
    )
    score = expit((frame.age - 50) / 25 + 0.8 * frame.member - 0.3)
    t, truth = rng.binomial(1, score), 1 + 2 * (frame.city == "Oslo") - 1.5 * (frame.age > 50)
    y = frame.age / 20 + frame.member + t * truth + 0.7 * rng.normal(size=n)
    return frame.assign(t=t, y=y, truth=truth, score=score)


COVARIATES = ["age", "city", "member", "income"]


def analyse(frame, *models, **options):
    return gt.estimate_effect(frame, "t", "y", *models, **{"covariates": COVARIATES, "folds": 3} | options)


def distance(predicted, truth):
    return np.sqrt(np.mean((np.asarray(predicted) - np.asarray(truth)) ** 2))


@pytest.fixture(scope="package")
def study():
    return customers()


@pytest.fixture(scope="package")
def new():
    return customers(3000, seed=1)


@pytest.fixture(scope="package")
def result(study):
    return analyse(study)


@pytest.fixture(scope="package")
def effects(result):
    return result.conditional_effects()
