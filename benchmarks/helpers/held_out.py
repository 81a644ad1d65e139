"""Families that are kept for reporting. Tune nothing on them, and do not edit them to suit a method."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.helpers.draws import Design, Draw, with_binary_outcome, with_normal_noise


def thresholds(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Eligibility rules: the score and the outcome jump at cut-offs, one of them within a subgroup only."""
    X = np.c_[rng.normal(size=(rows, 5)), rng.exponential(size=(rows, 2)), rng.random((rows, 3))]
    high, low, both = X[:, 0] > 0.62, X[:, 5] < 0.45, (X[:, 7] > 0.55) & (X[:, 1] > -0.3)
    e = expit(-0.7 + 1.5 * high - 1.1 * low + 1.2 * both + 0.2 * X[:, 2])
    return with_normal_noise(rng, X, e, 1 + 2.5 * high - 1.5 * low + 2 * both + 0.5 * X[:, 2], 1 + 0.5 * X[:, 3])


def many_weak(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Forty covariates, half of them binary, each of little weight; the outcome bends in their sum."""
    X = np.c_[rng.normal(size=(rows, 20)), rng.binomial(1, 0.5, size=(rows, 20))]
    signs = np.resize([1.0, 1.0, -1.0], 40)
    s = np.c_[X[:, :20], 2 * X[:, 20:] - 1] @ signs / np.sqrt(40)
    return with_normal_noise(rng, X, expit(-0.3 + 0.9 * s), 2 + np.logaddexp(0, 2.5 * s), 1 + 0.3 * np.tanh(s))


def skewed(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Incomes, costs and counts with long tails, which act through logarithms and roots."""
    income, cost = rng.lognormal(10, 1, rows), rng.gamma(0.7, 3, rows)
    visits, age = rng.negative_binomial(2, 0.4, rows), rng.uniform(20, 80, rows)
    X = np.c_[income, cost, visits, age, rng.lognormal(0, 1.5, (rows, 4))]
    wealth, use = np.log(income) - 10, np.sqrt(cost) - 1.2
    e = expit(-0.8 + 0.7 * wealth + 0.5 * use + 0.12 * (np.minimum(visits, 8) - 3))
    mu0 = 4 + 1.5 * wealth + use + np.log1p(visits) + 0.02 * age + 0.4 * wealth * use
    return with_normal_noise(rng, X, e, mu0, 1 + 0.4 * wealth)


def interactions(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Confounding through products of two and three covariates, with hardly any main effect."""
    X = np.c_[rng.uniform(-1.7, 1.7, size=(rows, 12)), rng.binomial(1, 0.4, size=(rows, 3))]
    s = 0.7 * X[:, 0] * X[:, 1] + X[:, 12] * np.sin(X[:, 2]) + 0.4 * X[:, 3] * X[:, 4] * (X[:, 5] > 0)
    e = expit(-0.4 + 0.8 * s + 0.3 * X[:, 6])
    return with_normal_noise(rng, X, e, 2 + 1.5 * s + 0.5 * X[:, 6], 1 + 0.3 * X[:, 0] * X[:, 7])


def rare_strong(rng: Generator, _: int, rows: int = 5000) -> Draw:
    """About 6% treated, most of them in a small group at high risk."""
    X = np.c_[rng.normal(size=(rows, 7)), rng.binomial(1, 0.15, size=rows)]
    s = np.logaddexp(0, 2 * X[:, 0] - 1) + 1.3 * X[:, 7] + 0.4 * np.tanh(X[:, 1])
    return with_normal_noise(rng, X, expit(-4.1 + 1.1 * s), 1 + s + 0.5 * X[:, 2], 1 + 0.3 * X[:, 1])


def clinical(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """A binary outcome, correlated measurements with U-shaped risks, and six sites; about 60% treated."""
    shared = rng.normal(size=(rows, 1))
    labs, site = 0.6 * shared + 0.8 * rng.normal(size=(rows, 8)), rng.integers(6, size=rows)
    X = np.c_[labs, site[:, None] == np.arange(1, 6)]
    severity = np.sqrt(1 + 2 * labs[:, 0] ** 2) - 1.6 + 0.6 * labs[:, 1] + 0.4 * np.maximum(labs[:, 2], labs[:, 3])
    practice = np.array([-0.6, -0.2, 0, 0.1, 0.4, 0.7])[site]
    risk0 = 0.1 + 0.85 * expit(-1.5 + 1.3 * severity + 0.5 * practice)
    risk1 = risk0 - 0.05 + 0.03 * np.tanh(labs[:, 4])
    return with_binary_outcome(rng, X, expit(0.3 + 0.7 * severity + practice), risk0, risk1)


def rare_spread(rng: Generator, _: int, rows: int = 6000) -> Draw:
    """About 5% treated, with a risk that rises steeply and smoothly in four covariates."""
    X = np.c_[rng.normal(size=(rows, 6)), rng.uniform(-1.7, 1.7, size=(rows, 3))]
    s = 0.8 * X[:, 0] - 0.6 * X[:, 6] + 0.5 * np.sin(X[:, 1]) + 0.3 * X[:, 2] * (X[:, 7] > 0)
    return with_normal_noise(rng, X, expit(-3.5 + 1.1 * s), 2 + s + 0.4 * X[:, 3], 1 + 0.3 * np.tanh(X[:, 0]))


def proxies(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """The confounders are a ratio, an angle and a distance of the covariates: none is a sum of simple terms."""
    build, height = rng.normal(size=rows), rng.uniform(1.4, 2, rows)
    place, other = rng.normal(size=(rows, 2)), rng.normal(size=(rows, 4))
    X = np.c_[np.exp(3.2 + 0.15 * build) * height**2, height, place, other]
    bearing = np.cos(2 * np.arctan2(place[:, 1], place[:, 0]))
    nearness = np.exp(-np.square(other[:, :3] - 0.5).sum(axis=1) / 3)
    e = expit(-0.9 + 0.5 * build + 0.6 * bearing + 1.5 * nearness)
    return with_normal_noise(rng, X, e, 2 + build + 1.2 * bearing + 3 * nearness, 1 + 0.3 * build)


HELD_OUT = [
    Design("thresholds", "thresholds", thresholds, held_out=True, population_effect=1),
    Design("many_weak", "many_weak", many_weak, held_out=True, population_effect=1),
    Design("skewed", "skewed", skewed, held_out=True, population_effect=1),
    Design("interactions", "interactions", interactions, held_out=True, population_effect=1),
    Design("rare_strong", "rare_strong", rare_strong, "adequate", held_out=True, population_effect=1),
    Design("clinical", "clinical", clinical, held_out=True, population_effect=-0.05),
    Design("rare_spread", "rare_spread", rare_spread, "adequate", held_out=True, population_effect=1),
    Design("proxies", "proxies", proxies, held_out=True, population_effect=1),
]
