"""Designs in which the effect varies, with new rows on which to judge its prediction.

The default learner was tuned on `TUNING` alone. Do not edit `REPORTING` to suit a method.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.draws import Design, Draw, with_binary_outcome, with_normal_noise
from benchmarks.helpers.held_out import HELD_OUT

#: A simulated design is judged on 10,000 new rows, and a fixed table on a fifth of its rows.
NEW_ROWS, HELD_BACK = 10_000, 0.2


def corner(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """The effect is a product of two soft thresholds, and the outcome hardly depends on anything else."""
    X = rng.random((rows, 8))
    effect = (1 + expit(20 * (X[:, 0] - 1 / 3))) * (1 + expit(20 * (X[:, 1] - 1 / 3)))
    return with_normal_noise(rng, X, 0.25 + 0.4 * X[:, 2], X[:, 2] - effect / 2, effect)


def segments(rng: Generator, _: int, rows: int = 4000) -> Draw:
    """One segment gains, one is harmed, and the rest are untouched."""
    X = np.c_[rng.normal(size=(rows, 6)), rng.binomial(1, 0.35, (rows, 4)), rng.poisson(3, (rows, 2))]
    effect = 1.2 * X[:, 6] * (X[:, 0] > 0) - 0.8 * (X[:, 10] > 4)
    mu0 = np.sin(X[:, 1]) + 0.3 * X[:, 10] + 0.5 * X[:, 0] * X[:, 7]
    return with_normal_noise(rng, X, expit(-0.5 + 0.6 * X[:, 1] + 0.5 * X[:, 6]), mu0, effect)


def unrelated_arms(rng: Generator, _: int, rows: int = 2000) -> Draw:
    """The two arms' outcomes follow different covariates."""
    X = rng.normal(size=(rows, 10))
    mu0, mu1 = np.maximum(X[:, 3] + X[:, 4], 0), np.maximum(X[:, :3].sum(axis=1), 0)
    return with_normal_noise(rng, X, 1 / (1 + np.exp(-X[:, 0]) + np.exp(-X[:, 1])), mu0, mu1 - mu0)


def campaign(rng: Generator, _: int, rows: int = 10_000) -> Draw:
    """A randomised campaign with a binary response, which rises most among recent customers."""
    X = np.c_[rng.integers(1, 13, rows), rng.lognormal(5, 1, rows), rng.binomial(1, 0.5, (rows, 5))]
    margin = -2 - 0.08 * X[:, 0] + 0.3 * (np.log(X[:, 1]) - 5) + 0.4 * X[:, 2]
    lift = 0.9 * np.exp(-X[:, 0] / 6) + 0.5 * X[:, 3] - 0.1
    return with_binary_outcome(rng, X, np.full(rows, 0.5), expit(margin), expit(margin + lift))


def proportional(rng: Generator, _: int, rows: int = 800) -> Draw:
    """A small study in which treatment multiplies the outcome."""
    X = np.c_[rng.normal(size=(rows, 8)), rng.binomial(1, 0.3, (rows, 8))]
    mu0 = 3 * np.exp(X @ np.resize([0.25, 0, -0.15, 0.1], 16))
    return with_normal_noise(rng, X, expit(-1 + 0.5 * X[:, 0] + 0.5 * X[:, 9]), mu0, 0.6 * mu0)


def faint_slopes(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """The effect has a faint slope in each of twelve covariates."""
    X = rng.normal(size=(rows, 20))
    mu0 = X[:, 0] + np.abs(X[:, 1]) + 0.5 * X[:, 2] * X[:, 15]
    return with_normal_noise(rng, X, expit(0.6 * X[:, 0]), mu0, 0.5 + 0.1 * X[:, :12].sum(axis=1))


def ripple(rng: Generator, _: int, rows: int = 4000) -> Draw:
    """The effect is a wave in one covariate and a bump in two others."""
    X = rng.uniform(-2, 2, (rows, 7))
    effect = 0.5 * np.sin(2 * X[:, 0]) + 1.2 * np.exp(-(X[:, 1] ** 2) - X[:, 2] ** 2)
    return with_normal_noise(rng, X, expit(0.5 * X[:, 3] - 0.5), X[:, 3] + np.cos(X[:, 1] * X[:, 4]), effect)


def three_flags(rng: Generator, _: int, rows: int = 3000) -> Draw:
    """Among thirty flags, the effect needs three at once, and falls with a fourth. Overlap is thin."""
    X = np.c_[rng.binomial(1, 0.55, (rows, 30)), rng.normal(size=(rows, 3))]
    effect = 1.5 * X[:, :3].prod(axis=1) - 0.5 * X[:, 3]
    return with_normal_noise(rng, X, expit(1.8 * X[:, 30] - 0.5), 2 * np.tanh(X[:, 30]) + X[:, 4], effect)


def flat_when_treated(rng: Generator, _: int, rows: int = 1000) -> Draw:
    """Treatment brings everyone to about one level, from outcomes that vary widely. A fifth are treated."""
    X = rng.normal(size=(rows, 12))
    mu0 = 2 * np.logaddexp(0, X[:, :6] @ [1, 0.8, -0.6, 0.5, 0.4, -0.3]) + X[:, 6] * (X[:, 7] > 0)
    return with_normal_noise(rng, X, expit(-1.5 + 0.6 * X[:, 0]), mu0, 3 + 0.3 * X[:, 1] - mu0)


def _designs(*functions: object) -> list[Design]:
    return [Design(f.__name__, f.__name__, f) for f in functions]  # type: ignore[attr-defined, arg-type]


_SHARED = ("small_linear", "steps", "trial", "long_tails", "tangled", "rare", "two_jumps")
TUNING = [
    *(all_designs(None)[name] for name in _SHARED),
    *_designs(proportional, faint_slopes, ripple, three_flags, flat_when_treated),
]
REPORTING = [*HELD_OUT, *_designs(corner, segments, unrelated_arms, campaign)]
SIMULATED = {design.name: design for design in TUNING + REPORTING}


@dataclass(frozen=True)
class Task:
    """A study, and new rows with their true effects."""

    study: Draw
    new: Draw


def _rows(draw: Draw, rows: np.ndarray) -> Draw:
    parts = {f.name: getattr(draw, f.name) for f in fields(draw)}
    return replace(draw, **{name: part[rows] for name, part in parts.items() if part is not None})


def task(name: str, seed: int, data_dir: Path | None = None, rows: int | None = None) -> Task:
    """Return a draw of a simulated design, or of "ihdp" or an ACIC 2017 design."""
    if name in SIMULATED:
        return Task(SIMULATED[name].draw(seed, rows), SIMULATED[name].draw(1_000_000 + seed, NEW_ROWS))
    draw = all_designs(data_dir)[name].draw(seed)
    is_new = np.random.default_rng(seed).random(len(draw.t)) < HELD_BACK
    return Task(_rows(draw, ~is_new), _rows(draw, is_new))
