"""Data-generating designs with a known effect. Every draw is a function of the design's name and a seed."""

from __future__ import annotations

import itertools
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri

from benchmarks.helpers.draws import Design, Draw, with_binary_outcome, with_normal_noise
from benchmarks.helpers.held_out import HELD_OUT

ACIC_ERRORS = ("iid", "group_corr", "heteroskedastic", "nonadditive")
#: The mean of `unit_effect` in `binary`, over 40 million simulated rows.
BINARY_EFFECT = 0.11446


def kang_schafer(rng: Generator, _: int, rows: int = 2000) -> Draw:
    """Kang and Schafer (2007): the methods see only non-linear transforms of four latent covariates."""
    z1, z2, z3, z4 = rng.normal(size=(4, rows))
    X = np.c_[np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2]
    e = expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4)
    return with_normal_noise(rng, X, e, 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4), 10.0)


def rare(rng: Generator, _: int, rows: int = 5000) -> Draw:
    """About 6% treated, confounded through a product."""
    X = rng.normal(size=(rows, 10))
    s = 0.5 * X[:, 1] * X[:, 2]
    return with_normal_noise(rng, X, expit(-3.2 + 0.8 * X[:, 0] + s), 1 + X[:, 0] + s, 1.0)


def small_linear(rng: Generator, _: int, rows: int = 500) -> Draw:
    """rows rows; a logistic score and a linear outcome, where trees are at a disadvantage."""
    X = rng.normal(size=(rows, 6))
    e = expit(X[:, :3] @ [0.6, -0.4, 0.3])
    return with_normal_noise(rng, X, e, 2 + X[:, :4] @ [1.0, -0.5, 0.5, 0.5], 1 + 0.5 * X[:, 0])


def steps(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """3,000 rows, about 30% treated; the score and the outcome jump."""
    X = rng.uniform(-1, 1, size=(rows, 12))
    a, b, c = X[:, 0] > 0.3, (X[:, 1] > 0) & (X[:, 2] > 0), np.abs(X[:, 3]) < 0.4
    return with_normal_noise(rng, X, expit(-1.4 + 1.4 * a + 1.2 * b - 0.9 * c), 3 + a + 1.5 * b - c, 1.0 + a)


def trial(rng: Generator, _: int, rows: int = 1000) -> Draw:
    """A randomised trial: there is nothing for a propensity model to learn."""
    X = rng.normal(size=(rows, 10))
    return with_normal_noise(rng, X, np.full(rows, 0.5), 2 + X[:, 0] + np.sin(2 * X[:, 1]), 1 + 0.5 * X[:, 2])


def wide(rng: Generator, _: int, rows: int = 2000) -> Draw:
    """2,000 rows of 100 correlated covariates with decaying coefficients; about 70% treated."""
    X = rng.normal(size=(rows, 100))
    for j in range(1, 100):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    index = X @ (1 / np.arange(1, 101) ** 1.5)
    return with_normal_noise(rng, X, expit(1 + 0.7 * index), 1 + index + 0.5 * np.abs(X[:, 1]), 0.5)


def binary(rng: Generator, _: int, rows: int = 8000) -> Draw:
    """8,000 rows with skewed covariates, about 17% treated, and a binary outcome."""
    X = np.c_[rng.lognormal(0, 0.7, size=(rows, 4)), rng.binomial(1, 0.3, size=(rows, 4))]
    s = np.log(X[:, 0]) + 0.8 * X[:, 4] * np.tanh(X[:, 1] - 1)
    e = expit(-2 + 0.9 * s + 0.5 * X[:, 5])
    risk0, risk1 = (expit(-1 + 1.2 * s + 0.5 * X[:, 5] - 0.2 * X[:, 2] + shift) for shift in (0, 0.6))
    return with_binary_outcome(rng, X, e, risk0, risk1)


def large(rng: Generator, _: int, rows: int = 100_000) -> Draw:
    """100,000 rows of 50 covariates; the score and the outcome are smooth and not linear."""
    X = rng.normal(size=(rows, 50))
    s = np.sin(1.5 * X[:, 0]) + 0.6 * np.tanh(X[:, 1]) * X[:, 2] + 0.5 * np.abs(X[:, 3])
    e = expit(-1.2 + 0.8 * s + 0.3 * X[:, 4])
    return with_normal_noise(rng, X, e, 2 + s + X[:, 4] + 0.5 * X[:, 5], 1 + 0.5 * np.tanh(X[:, 0]))


def control_pool(rng: Generator, _: int, rows: int = 15_000) -> Draw:
    """About 200 treated rows and a large pool of controls, most of them unlike any treated row: a case for the ATT."""
    X = rng.normal(size=(rows, 8))
    s = X[:, 0] + 0.7 * X[:, 1] + 1.5 * ((X[:, 2] > 1) & (X[:, 3] > 0))
    return with_normal_noise(rng, X, expit(-6.3 + 1.5 * s), 1 + np.tanh(s - 2) + 0.5 * s, 1.0)


def two_jumps(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Two large jumps, which coarse bins misplace in both models alike."""
    X = rng.random((rows, 8))
    s = 1.0 * (X[:, 0] > 0.37) + (X[:, 1] > 0.81)
    return with_normal_noise(rng, X, expit(2 * s - 1.5), 3 * s, 1.0)


def long_sum(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """The outcome grows exponentially in the sum of 30 covariates."""
    X = rng.normal(size=(rows, 30))
    s = X.sum(axis=1) / np.sqrt(30)
    return with_normal_noise(rng, X, expit(s - 0.5), 2 * np.exp(0.8 * s), 1.0)


def long_tails(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Log-normal covariates that act through a ratio, a logarithm and their own size."""
    X = rng.lognormal(0, 1, size=(rows, 6))
    share = X[:, 0] / (X[:, 0] + X[:, 1])
    e = expit(-2 + 2.5 * share + 0.6 * np.log(X[:, 2]))
    return with_normal_noise(rng, X, e, 3 * share + 0.7 * X[:, 2] + np.sqrt(X[:, 3]), 0.5 + share)


def tangled(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """A wave in a product, a distance, and a rule of three covariates: no sum of simple terms."""
    X = rng.random((rows, 10))
    rule = (X[:, 4] > 0.4) & (X[:, 5] > 0.3) & (X[:, 6] < 0.7)
    s = 2 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 2 * np.abs(X[:, 2] - X[:, 3]) + rule - 2
    return with_normal_noise(rng, X, expit(s - 0.3), 1 + 2 * s, 0.5 + X[:, 7])


def rare_steep(rng: Generator, _: int, rows: int = 4000) -> Draw:
    """About 7% treated, with a steep logistic score."""
    X = rng.normal(size=(rows, 6))
    s = X[:, 0] + 0.5 * X[:, 1]
    return with_normal_noise(rng, X, expit(-3.2 + 1.1 * s), 1 + s + 0.5 * X[:, 2] ** 2, 1.0)


def ihdp(data_dir: Path, _: Generator, seed: int) -> Draw:
    """Hill (2011). There are ten published replications, and the seed picks one."""
    table = np.loadtxt(data_dir / "ihdp" / f"ihdp_npci_{seed % 10 + 1}.csv", delimiter=",")
    return Draw(table[:, 5:], table[:, 0].astype(int), table[:, 1], table[:, 4] - table[:, 3], None)


@cache
def _acic_tables(data_dir: Path) -> tuple[np.ndarray, pd.DataFrame]:
    covariates = pd.get_dummies(pd.read_csv(data_dir / "acic2017" / "covariates.csv"), drop_first=True)
    return covariates.to_numpy(float), pd.read_csv(data_dir / "acic2017" / "transformed.csv")


def acic(data_dir: Path, errors: str, magnitude: int, noise: int, strong: int, rng: Generator, _: int) -> Draw:
    """ACIC 2017 (Hahn, Dorie and Murray, 2018)."""
    X, hidden = _acic_tables(data_dir)
    low = (hidden == "leq_0").astype(float)
    f = (hidden.x_1 + hidden.x_43 + 0.3 * low.x_10).to_numpy()
    e = expit(1 - 3 * f if strong else -0.5 * f)
    mu = hidden.x_43.to_numpy() - np.sin(ndtri(e))
    alpha = (2 if magnitude else 1 / 3) * (low.x_3 * (hidden.x_24 == "B") + low.x_14 - low.x_15).to_numpy()
    m = mu + e * alpha
    s = (1.25 if noise else 0.25) * m.std(ddof=1)
    level = np.array([ord(letter) - ord("A") for letter in hidden.x_21])
    t, error = rng.binomial(1, e), s * rng.normal(size=len(e))
    if errors == "group_corr":
        error = 0.9 * error + 0.1 * s * rng.normal(size=16)[level]
    elif errors == "heteroskedastic":
        error *= np.linspace(0.4, 1.4, 16)[level]
    y = mu + t * alpha + error
    if errors == "nonadditive":
        b = 1.25 * np.sqrt(s**2 + m.var(ddof=1))
        c = np.hypot(s, b)
        y = 13 * ndtr((y - m.mean()) / b) - 6 + 0.01 * rng.normal(size=len(e))
        alpha = 13 * (ndtr((mu + alpha - m.mean()) / c) - ndtr((mu - m.mean()) / c))
    return Draw(X, t, y, alpha, e)


def all_designs(data_dir: Path | None) -> dict[str, Design]:
    """Return the designs by name. IHDP and ACIC need the public files under `data_dir`."""
    designs = [
        Design("kang_schafer", "kang_schafer", kang_schafer, population_effect=10),
        Design("rare", "rare", rare, overlap="adequate", population_effect=1),
        Design("small_linear", "small_linear", small_linear, population_effect=1),
        Design("steps", "steps", steps, population_effect=1.35),
        Design("trial", "trial", trial, population_effect=1),
        Design("two_jumps", "two_jumps", two_jumps, population_effect=1),
        Design("long_sum", "long_sum", long_sum, population_effect=1),
        Design("long_tails", "long_tails", long_tails, population_effect=1),
        Design("tangled", "tangled", tangled, population_effect=1),
        Design("rare_steep", "rare_steep", rare_steep, overlap="adequate", population_effect=1),
        Design("large", "large", large, population_effect=1),
        Design("control_pool", "control_pool", control_pool, overlap="poor", population_effect=1),
        Design("wide", "wide", wide, held_out=True, population_effect=0.5),
        Design("binary", "binary", binary, held_out=True, population_effect=BINARY_EFFECT),
        *HELD_OUT,
    ]
    if data_dir is not None:
        designs.append(Design("ihdp", "ihdp", partial(ihdp, data_dir), overlap="adequate"))
        for errors, magnitude, noise, strong in itertools.product(ACIC_ERRORS, (0, 1), (0, 1), (0, 1)):
            designs.append(
                Design(
                    f"acic_{errors}_{magnitude}{noise}{strong}",
                    "acic_strong" if strong else "acic_weak",
                    partial(acic, data_dir, errors, magnitude, noise, strong),
                    overlap="poor" if strong else "good",
                    held_out=errors != "iid",
                )
            )
    return {design.name: design for design in designs}


def jobs(data_dir: Path, split: int) -> Draw:
    """The training rows of one of the ten standard splits of Jobs (LaLonde, 1986; Shalit et al., 2017).

    The outcome is real. The only ground truth is the ATT of the randomised rows, so it stands for every effect.
    """
    table = pd.read_csv(data_dir / "jobs" / "jobs.csv")
    control, treated = table[table.e == 1].groupby("t").y.mean()
    table = table[pd.read_csv(data_dir / "jobs" / "test_rows.csv")[f"split_{split + 1}"] == 0]
    X = table.drop(columns=["t", "y", "e"]).to_numpy()
    return Draw(X, table.t.to_numpy(int), table.y.to_numpy(), np.full(len(X), treated - control), None)
