"""Plain NumPy callbacks to be timed against: log-loss, and the paper's solution of the quartic."""

from __future__ import annotations

from typing import Any

import numpy as np


def logistic(z: np.ndarray, dataset: Any) -> tuple[np.ndarray, np.ndarray]:
    p = 1 / (1 + np.exp(-z))
    return p - dataset.get_label(), p * (1 - p)


def ferrari_inverse_link(z: np.ndarray) -> np.ndarray:
    """Solve u⁴ - 12u² - 16u - z² = 0 for u = 1/(p(1-p)) by Ferrari's method, as the paper's appendix does."""
    z = np.asarray(z, dtype=np.float64)
    a = z * z / 4 - 3
    b = z * z / 2 - 2
    discriminant = (b / 2) ** 2 + (a / 3) ** 3
    one_root = discriminant > 0
    v = np.empty_like(z)
    half = -b[one_root] / 2
    root = np.sqrt(discriminant[one_root])
    v[one_root] = np.cbrt(half + root) + np.cbrt(half - root)
    radius = np.sqrt(-a[~one_root] / 3)
    cosine = np.clip(-b[~one_root] / 2 / radius**3, -1, 1)
    v[~one_root] = 2 * radius * np.cos(np.arccos(cosine) / 3)
    m = np.sqrt(np.maximum(v + 2, 1e-300))
    u = m + np.sqrt(4 - v + 4 / m)
    return (1 + np.sign(z) * np.sqrt(np.maximum(1 - 4 / u, 0))) / 2


def ferrari(z: np.ndarray, dataset: Any) -> tuple[np.ndarray, np.ndarray]:
    p = ferrari_inverse_link(z)
    return p - dataset.get_label(), 1 / (2 / p**2 + 2 / (1 - p) ** 2 + 2 / p**3 + 2 / (1 - p) ** 3)


def paper_divergence(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The paper's d_task: the bound on the squared bias of IPW, plus the bound on its variance."""
    bias = (p / q - 1) ** 2 + ((1 - p) / (1 - q) - 1) ** 2
    return bias + p * (1 / q - 1 / p) ** 2 + (1 - p) * (1 / (1 - q) - 1 / (1 - p)) ** 2
