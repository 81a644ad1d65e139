"""A design with a known effect, and one data set drawn from it."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator


@dataclass(frozen=True)
class Draw:
    """One data set. `unit_effect` is E[Y(1) - Y(0) | X]. `score` and `mu0` are the true ones, where known."""

    X: np.ndarray
    t: np.ndarray
    y: np.ndarray
    unit_effect: np.ndarray
    score: np.ndarray | None
    mu0: np.ndarray | None = None

    def truth(self, estimand: str = "ate") -> float:
        """Return the effect in these very rows."""
        rows = {"ate": self.t >= 0, "att": self.t == 1, "atc": self.t == 0}[estimand]
        return float(self.unit_effect[rows].mean())


@dataclass(frozen=True)
class Design:
    """`overlap` is "good", "adequate" or "poor". No default was tuned on a design that is `held_out`.

    `population_effect` is the ATE of the population, or None where the covariates are one fixed table.
    """

    name: str
    family: str
    simulate: Callable[..., Draw]
    overlap: str = "good"
    held_out: bool = False
    population_effect: float | None = None

    def draw(self, seed: int, rows: int | None = None) -> Draw:
        """Return the data set that the design's name and `seed` fix. Only simulated designs take `rows`."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), seed])
        return self.simulate(rng, seed) if rows is None else self.simulate(rng, seed, rows)


def with_normal_noise(
    rng: Generator, X: np.ndarray, e: np.ndarray, mu0: np.ndarray, effect: np.ndarray | float
) -> Draw:
    t = rng.binomial(1, e)
    return Draw(X, t, mu0 + t * effect + rng.normal(size=len(t)), np.broadcast_to(effect, t.shape), e, mu0)


def with_binary_outcome(rng: Generator, X: np.ndarray, e: np.ndarray, risk0: np.ndarray, risk1: np.ndarray) -> Draw:
    t = rng.binomial(1, e)
    return Draw(X, t, rng.binomial(1, np.where(t, risk1, risk0)).astype(float), risk1 - risk0, e, risk0)
