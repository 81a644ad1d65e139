"""The paper's baselines, which exist only to be compared with. All expect standardised covariates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax
from sklearn.model_selection import ParameterGrid, StratifiedKFold

import gbm_tailored as gt

_TIGHT = {"maxiter": 5000, "maxcor": 50, "ftol": 1e-14, "gtol": 1e-9}


def _solve(objective: Callable[[np.ndarray], Any], size: int, bounds: Any = None) -> np.ndarray:
    return minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=_TIGHT).x


def with_constant(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X])


def crump_threshold(p: np.ndarray) -> float:
    """Return the clipping or trimming bound that minimises the ATE's variance bound (Crump et al., 2009)."""
    inverse = np.sort(1 / (p * (1 - p)))
    fits = inverse <= 2 * np.cumsum(inverse) / np.arange(1, len(p) + 1)
    if fits.all():
        return 0.0
    return float(0.5 - np.sqrt(0.25 - 1 / (2 * inverse[: np.flatnonzero(fits)[-1] + 1].mean())))


def cbps(X: np.ndarray, t: np.ndarray, strength: float = 10.0, penalty: float = 1e-4) -> np.ndarray:
    """Return logit coefficients for log-loss plus a penalty on the gap between the arms' weighted means.

    This is the paper's relaxed form of Imai and Ratkovic (2014). The L2 `penalty` keeps the coefficients finite
    where a few rows are separable.
    """
    Z, sign, ridge = with_constant(X), 2.0 * t - 1, np.r_[0, np.full(X.shape[1], penalty)]

    def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
        own = sign * (Z @ beta)
        odds = np.exp(np.minimum(-own, 200))
        totals = np.bincount(t, 1 + odds)[t]
        means = np.array([((t == arm) * (1 + odds) / totals) @ X for arm in (0, 1)])
        gap = means[1] - means[0]
        by_row = -sign * expit(-own) / len(t) - 2 * strength * odds / totals * ((X - means[t]) @ gap)
        return np.logaddexp(0, -own).mean() + strength * gap @ gap + ridge @ beta**2 / 2, by_row @ Z + ridge * beta

    return _solve(objective, Z.shape[1])


def cbsr(X: np.ndarray, t: np.ndarray, penalty: float = 1e-3) -> np.ndarray:
    """Return logit coefficients for Zhao's (2019) rule. Without the L2 penalty, the weights balance `X` exactly."""
    Z, sign, ridge = with_constant(X), 2.0 * t - 1, np.r_[0, np.full(X.shape[1], penalty)]

    def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
        own = sign * (Z @ beta)
        odds = np.exp(np.minimum(-own, 200))
        return (odds - own).mean() + ridge @ beta**2 / 2, -(sign * (1 + odds)) @ Z / len(t) + ridge * beta

    return _solve(objective, Z.shape[1])


def _tuned(fit: Callable[..., np.ndarray], loss: Any, X: np.ndarray, t: np.ndarray, **grid: Any) -> np.ndarray:
    """Return `fit` with the settings whose held-out `loss`, of each row's logit for its own arm, is lowest."""

    def held_out_loss(settings: dict[str, float]) -> float:
        own = np.empty(len(t))
        for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(X, t):
            own[test] = (2 * t[test] - 1) * (with_constant(X[test]) @ fit(X[train], t[train], **settings))
        return loss(own).mean()

    return fit(X, t, **min(ParameterGrid(grid), key=held_out_loss))


def tuned_cbps(X: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return `cbps` with the settings that have the lowest held-out log-loss. The paper states neither."""
    return _tuned(cbps, lambda own: np.logaddexp(0, -own), X, t, strength=(0.1, 1, 10), penalty=(0.01, 0.1, 1, 10))


def tuned_cbsr(X: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return `cbsr` with the penalty that has the lowest held-out value of Zhao's rule.

    As in the paper, the penalties are strong. The rule has no lower bound, and with weak ones it diverges wherever
    a few rows are separable.
    """
    return _tuned(cbsr, lambda own: np.exp(np.minimum(-own, 200)) - own, X, t, penalty=(0.1, 0.3, 1.0, 10.0))


def entropy_balancing(X: np.ndarray, target: np.ndarray, slack: float = 1e-4) -> np.ndarray:
    """Return one arm's weights of greatest entropy that have the mean `target` (Hainmueller, 2012).

    `slack` is an L2 penalty in the dual, which keeps it finite where no weights reach the target.
    """
    Z = X - target

    def dual(beta: np.ndarray) -> tuple[float, np.ndarray]:
        return logsumexp(Z @ beta) + slack * beta @ beta / 2, softmax(Z @ beta) @ Z + slack * beta

    return softmax(Z @ _solve(dual, Z.shape[1]))


def stable_balancing(X: np.ndarray, target: np.ndarray, tolerance: float = 0.02) -> np.ndarray:
    """Return one arm's non-negative weights of least variance within `tolerance` of `target` (Zubizarreta, 2015).

    It solves the quadratic programme's dual. Where the constraints cannot be met, the tolerance doubles.
    """
    Z = np.column_stack([np.ones(len(X)), X - target, target - X])
    price = np.r_[-1, np.full(2 * X.shape[1], tolerance)]

    def dual(beta: np.ndarray) -> tuple[float, np.ndarray]:
        w = np.maximum(Z @ beta, 0)
        return (w @ w) / (2 * len(w)) + price @ beta, w @ Z / len(w) + price

    w = np.maximum(Z @ _solve(dual, Z.shape[1], [(-1e6, 1e6)] + [(0, 1e6)] * (Z.shape[1] - 1)), 0) / len(X)
    if abs(w.sum() - 1) > 1e-3 or np.abs(w @ (X - target)).max() > tolerance + 1e-3:
        return stable_balancing(X, target, 2 * tolerance)
    return w / w.sum()


def stopped_early(X: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return "mse" coefficients from plain L-BFGS-B with tol 1e-6. On unscaled covariates it stops short."""
    Z, rule = with_constant(X), gt.get_rule("mse")

    def objective(beta: np.ndarray) -> tuple[float, np.ndarray]:
        return rule.margin_loss(t, Z @ beta).mean(), (rule.inverse_link(Z @ beta) - t) @ Z / len(t)

    return minimize(objective, np.zeros(Z.shape[1]), jac=True, method="L-BFGS-B", tol=1e-6).x
