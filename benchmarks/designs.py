"""Data-generating designs with a known effect. Every draw is a function of the design's name and a seed."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri

ACIC_ERRORS = ("iid", "group_corr", "heteroskedastic", "nonadditive")


@dataclass(frozen=True)
class Draw:
    """One data set. `unit_effect` is E[Y(1) - Y(0) | X]; `score` is the true propensity, where known."""

    X: np.ndarray
    t: np.ndarray
    y: np.ndarray
    unit_effect: np.ndarray
    score: np.ndarray | None

    def truth(self, estimand: str = "ate") -> float:
        rows = {"ate": self.t >= 0, "att": self.t == 1, "atc": self.t == 0}[estimand]
        return float(self.unit_effect[rows].mean())


@dataclass(frozen=True)
class Design:
    """`overlap` is "good", "adequate" or "poor". No default was tuned on a design that is `held_out`."""

    name: str
    family: str
    simulate: Callable[[Generator, int], Draw]
    overlap: str = "good"
    held_out: bool = False

    def draw(self, seed: int) -> Draw:
        return self.simulate(np.random.default_rng([zlib.crc32(self.name.encode()), seed]), seed)


def _assemble(rng: Generator, X: np.ndarray, e: np.ndarray, mu0: np.ndarray, effect: np.ndarray | float) -> Draw:
    t = rng.binomial(1, e)
    return Draw(X, t, mu0 + t * effect + rng.normal(size=len(t)), np.broadcast_to(effect, t.shape), e)


def kang_schafer(rng: Generator, _: int) -> Draw:
    """Kang and Schafer (2007): the methods see only non-linear transforms of four latent covariates."""
    z1, z2, z3, z4 = rng.normal(size=(4, 2000))
    X = np.c_[np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2]
    e = expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4)
    return _assemble(rng, X, e, 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4), 10.0)


def rare(rng: Generator, _: int) -> Draw:
    """About 6% treated, confounded through a product."""
    X = rng.normal(size=(5000, 10))
    s = 0.5 * X[:, 1] * X[:, 2]
    return _assemble(rng, X, expit(-3.2 + 0.8 * X[:, 0] + s), 1 + X[:, 0] + s, 1.0)


def small_linear(rng: Generator, _: int) -> Draw:
    """500 rows; a logistic score and a linear outcome, where trees are at a disadvantage."""
    X = rng.normal(size=(500, 6))
    e = expit(X[:, :3] @ [0.6, -0.4, 0.3])
    return _assemble(rng, X, e, 2 + X[:, :4] @ [1.0, -0.5, 0.5, 0.5], 1 + 0.5 * X[:, 0])


def steps(rng: Generator, _: int) -> Draw:
    """3,000 rows, about 30% treated; the score and the outcome jump."""
    X = rng.uniform(-1, 1, size=(3000, 12))
    a, b, c = X[:, 0] > 0.3, (X[:, 1] > 0) & (X[:, 2] > 0), np.abs(X[:, 3]) < 0.4
    return _assemble(rng, X, expit(-1.4 + 1.4 * a + 1.2 * b - 0.9 * c), 3 + a + 1.5 * b - c, 1.0 + a)


def trial(rng: Generator, _: int) -> Draw:
    """A randomised trial: there is nothing for a propensity model to learn."""
    X = rng.normal(size=(1000, 10))
    return _assemble(rng, X, np.full(1000, 0.5), 2 + X[:, 0] + np.sin(2 * X[:, 1]), 1 + 0.5 * X[:, 2])


def wide(rng: Generator, _: int) -> Draw:
    """2,000 rows of 100 correlated covariates with decaying coefficients; about 70% treated."""
    X = rng.normal(size=(2000, 100))
    for j in range(1, 100):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    index = X @ (1 / np.arange(1, 101) ** 1.5)
    return _assemble(rng, X, expit(1 + 0.7 * index), 1 + index + 0.5 * np.abs(X[:, 1]), 0.5)


def binary(rng: Generator, _: int) -> Draw:
    """8,000 rows with skewed covariates, about 17% treated, and a binary outcome."""
    X = np.c_[rng.lognormal(0, 0.7, size=(8000, 4)), rng.binomial(1, 0.3, size=(8000, 4))]
    s = np.log(X[:, 0]) + 0.8 * X[:, 4] * np.tanh(X[:, 1] - 1)
    e = expit(-2 + 0.9 * s + 0.5 * X[:, 5])
    risk0, risk1 = (expit(-1 + 1.2 * s + 0.5 * X[:, 5] - 0.2 * X[:, 2] + shift) for shift in (0, 0.6))
    t = rng.binomial(1, e)
    return Draw(X, t, rng.binomial(1, np.where(t, risk1, risk0)).astype(float), risk1 - risk0, e)


def large(rng: Generator, _: int, rows: int = 100_000) -> Draw:
    """100,000 rows of 50 covariates; the score and the outcome are smooth and not linear."""
    X = rng.normal(size=(rows, 50))
    s = np.sin(1.5 * X[:, 0]) + 0.6 * np.tanh(X[:, 1]) * X[:, 2] + 0.5 * np.abs(X[:, 3])
    e = expit(-1.2 + 0.8 * s + 0.3 * X[:, 4])
    return _assemble(rng, X, e, 2 + s + X[:, 4] + 0.5 * X[:, 5], 1 + 0.5 * np.tanh(X[:, 0]))


def control_pool(rng: Generator, _: int) -> Draw:
    """About 200 treated rows and a large pool of controls, most of them unlike any treated row: a case for the ATT."""
    X = rng.normal(size=(15_000, 8))
    s = X[:, 0] + 0.7 * X[:, 1] + 1.5 * ((X[:, 2] > 1) & (X[:, 3] > 0))
    return _assemble(rng, X, expit(-6.3 + 1.5 * s), 1 + np.tanh(s - 2) + 0.5 * s, 1.0)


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
        Design("kang_schafer", "kang_schafer", kang_schafer),
        Design("rare", "rare", rare, overlap="adequate"),
        Design("small_linear", "small_linear", small_linear),
        Design("steps", "steps", steps),
        Design("trial", "trial", trial),
        Design("wide", "wide", wide, held_out=True),
        Design("binary", "binary", binary, held_out=True),
        Design("large", "large", large),
        Design("control_pool", "control_pool", control_pool, overlap="poor"),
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
