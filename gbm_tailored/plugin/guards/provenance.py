"""Tell from a booster's first two trees which loss it was trained on. Neither library records a custom objective.

A leaf's cover is the sum of its rows' Hessians. All rows of the first tree share one margin, and a leaf then moves its
rows together. So for each loss, the first tree fixes the cover of the second, whatever the sample weights.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..rules import Rule, get_rule

Hessian = Callable[[np.ndarray], np.ndarray]

#: A loss fits if it gives the second tree's cover to this precision, and another is ruled out by a miss of the second.
_FITS, _MISSES = 2e-6, 2e-5


@dataclass(frozen=True)
class FirstTrees:
    """The first tree's leaf values and covers, and the total cover of the second."""

    values: np.ndarray
    covers: np.ndarray
    next_cover: float

    def miss(self, hessian: Hessian, start: float) -> float:
        expected = self.covers @ hessian(start + self.values) / hessian(np.array(start))
        return abs(float(expected) / self.next_cover - 1) if self.next_cover > 0 else np.inf

    def fits(self, hessian: Hessian, start: float) -> bool:
        return self.miss(hessian, start) < _MISSES


def other_loss(trees: FirstTrees, rule: Rule, start: float) -> str | None:
    """Return the name of a loss that explains the trees where `rule` does not."""
    if trees.fits(rule.hessian, start):
        return None
    rivals: dict[str, Hessian] = {"squared error": np.ones_like, "log-loss": get_rule("log").hessian}
    rivals |= {f"the rule {name!r}": get_rule(name).hessian for name in ("mse", "bias")}
    return next((name for name, hessian in rivals.items() if trees.miss(hessian, start) < _FITS), None)


def lost_start(trees: FirstTrees, rows: np.ndarray, rule: Rule) -> float | None:
    """Return a constant start that unweighted trees were grown from, but that their leaves do not hold."""
    row_hessian = trees.covers.sum() / rows.sum()
    is_whole = abs(rows @ rule.hessian(trees.values) / trees.next_cover - 1) < _MISSES
    if is_whole or trees.fits(rule.hessian, 0.0):
        return None
    from scipy.optimize import brentq  # A process that only trains should not pay for this import.

    for end in rule.link([1e-8, 1 - 1e-8]):
        if rule.hessian(end) < row_hessian < rule.hessian(0.0):
            start = float(brentq(lambda z: rule.hessian(z) - row_hessian, 0, end))
            if trees.miss(rule.hessian, start) < _FITS:
                return start
    return None
