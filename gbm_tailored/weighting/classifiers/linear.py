"""A linear model on a rule's canonical link."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold

from ..._core.inputs.covariates import Covariates, to_dense
from ..._core.inputs.validation import as_floats, check_arm_sizes, check_between, check_count
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.warnings import warn
from ...plugin.rules import Rule
from .base import TailoredClassifier, draw_seed

#: With more columns than this, the preconditioner is the Hessian's diagonal.
_MAX_WHITENED = 500
#: The Hessian changes by orders of magnitude on the way, so the preconditioner is renewed this often.
_STEPS_PER_RESTART = 30


class SeparationWarning(ConvergenceWarning):
    """Some combination of covariates separates the arms, so the unpenalised loss has no minimum."""


class _Problem:
    """The weighted loss on a constant and standardised columns `Z`. A sparse matrix is scaled but not centred."""

    def __init__(self, rule: Rule, Z: Any, t: np.ndarray, w: np.ndarray) -> None:
        self.rule, self.Z, self.t, self.w = rule, Z, t, w

    def _preconditioner(self, theta: np.ndarray, penalty: np.ndarray) -> Any:
        """Return a matrix P such that the loss has about unit curvature along ``theta + P u``."""
        h = self.w * self.rule.hessian(self.Z @ theta)
        weighted = sparse.diags(h) @ self.Z
        if len(theta) > _MAX_WHITENED:
            squares = weighted.multiply(self.Z) if sparse.issparse(self.Z) else weighted * self.Z
            diagonal = np.ravel(squares.sum(axis=0)) + penalty
            return sparse.diags(1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)))
        hessian = to_dense(self.Z.T @ weighted) + np.diag(penalty)
        unit = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(hessian * np.outer(unit, unit))
        keep = values > 1e-13 * values.max()  # Collinear directions stay where they are.
        return unit[:, None] * vectors[:, keep] / np.sqrt(values[keep])

    def _objective(self, u: np.ndarray, origin: np.ndarray, P: Any, penalty: np.ndarray) -> tuple[float, np.ndarray]:
        theta = origin + P @ u
        z = self.Z @ theta
        value = self.w @ self.rule.margin_loss(self.t, z) + penalty @ theta**2 / 2
        return value, P.T @ self._gradient(theta, z, penalty)

    def _gradient(self, theta: np.ndarray, z: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        return self.Z.T @ (self.w * (self.rule.inverse_link(z) - self.t)) + penalty * theta

    def solve(self, penalty: np.ndarray, tol: float, max_iter: int) -> tuple[np.ndarray, int, bool]:
        """Return the coefficients, the iterations taken, and whether the mean gradient fell below `tol`."""
        theta, steps = np.zeros(self.Z.shape[1]), 0
        theta[0] = self.rule.link(np.average(self.t, weights=self.w))
        while True:
            z = self.Z @ theta
            gradient = self._gradient(theta, z, penalty) / (self.w.sum() + penalty)
            converged = np.abs(gradient).max() <= tol
            separated = not penalty.any() and ((2 * self.t - 1) * z > 0).all()
            if converged or separated or steps >= max_iter or np.abs(z).max() > 1e30:
                return theta, max(steps, 1), converged and not separated
            P = self._preconditioner(theta, penalty)
            options = {"maxiter": min(_STEPS_PER_RESTART, max_iter - steps), "ftol": 1e-15, "gtol": 0, "maxls": 40}
            no_step = np.zeros(P.shape[1])
            found = minimize(self._objective, no_step, (theta, P, penalty), "L-BFGS-B", True, options=options)
            if found.nit <= 1 and len(theta) <= _MAX_WHITENED:
                # The loss is flat to rounding, which stalls a line search. The gradient still points the way.
                slope = self._objective(found.x, theta, P, penalty)[1]
                found.x = found.x - slope * (np.linalg.norm(slope) < 1)
            theta, steps = theta + P @ found.x, steps + max(found.nit, 1)

    def is_separable(self) -> bool:
        """Ask a linear programme for a direction that hurts no row and helps some."""
        signed = sparse.diags(2.0 * self.t - 1) @ self.Z
        best = linprog(-np.ravel(signed.sum(axis=0)), A_ub=-signed, b_ub=np.zeros(len(self.t)), bounds=(-1, 1))
        return bool(best.success and -best.fun > 1e-4)


class TailoredLogisticRegression(TailoredClassifier):
    """Minimise ``sum(w * loss(t, X @ coef + intercept)) + |coef|² / (2 C)`` by preconditioned L-BFGS-B.

    Categories are one-hot coded. A missing value takes its column's mean and sets an indicator.

    Parameters
    ----------
    rule : str or Rule
    C : float, list of floats, or "auto"
        The inverse L2 penalty, on the covariates as given; infinite for none. From a list, the one with the
        lowest held-out loss is chosen. "auto" tries penalties worth from one row to ten times all rows.
    cv : int
        Folds for choosing `C`.
    tol : float
        The bound on the mean gradient, for standardised covariates.
    max_iter : int
    random_state : int, optional
        Seeds the folds for choosing `C`.

    Attributes
    ----------
    coef_ : array of shape (1, columns), on the margin scale, named by `coef_names_`
    intercept_ : array of shape (1,)
    C_, n_iter_, rule_, classes_, n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        rule: str | Rule = "mse",
        *,
        C: float | Sequence[float] | str = float("inf"),
        cv: int = 5,
        tol: float = 1e-8,
        max_iter: int = 1000,
        random_state: Any = None,
    ) -> None:
        self.rule = rule
        self.C = C
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def _candidates(self, one_row: float, rows: int) -> np.ndarray:
        """`one_row` is the C whose penalty has the curvature of one row's loss."""
        if isinstance(self.C, str) and self.C == "auto":
            # The held-out loss has no lower bound either: a few separable rows would always ask for a weaker penalty.
            return one_row / np.geomspace(10 * rows, 1, 7)
        values = np.ravel(as_floats(self.C, "C"))
        if not values.size or not (values > 0).all():
            raise ValueError(f"C must be a positive number, a list of them or 'auto', got {self.C!r}")
        return values

    def _held_out_losses(self, problem: _Problem, penalties: list[np.ndarray]) -> np.ndarray:
        rule, Z, t, w = problem.rule, problem.Z, problem.t, problem.w
        check_arm_sizes(np.bincount(t), check_count(self.cv, "cv", minimum=2))
        seed = 0 if self.random_state is None else draw_seed(self.random_state)
        losses = np.zeros(len(penalties))
        for train, test in StratifiedKFold(self.cv, shuffle=True, random_state=seed).split(t, t):
            part = _Problem(rule, Z[train], t[train], w[train])
            for k, penalty in enumerate(penalties):
                theta = part.solve(penalty, max(self.tol, 1e-6), self.max_iter)[0]
                losses[k] += w[test] @ rule.margin_loss(t[test], Z[test] @ theta)
        return losses

    def _solve(self, problem: _Problem, penalty: np.ndarray, one_row: float) -> tuple[np.ndarray, int, bool]:
        """Solve, with the penalty `one_row` if there is none and the data are separable."""
        if not penalty.any():
            # Separation shows as slow progress or extreme scores. Only then is the linear programme worth its time.
            theta, steps, converged = problem.solve(penalty, self.tol, min(self.max_iter, 3 * _STEPS_PER_RESTART))
            extreme = np.min(problem.rule.probabilities(problem.Z @ theta)) < max(1e-4, 1e4 * self.tol)
            if (extreme or not converged) and problem.is_separable():
                message = (
                    "The data are separable, wholly or in part, so the unpenalised loss has no minimum. The fit "
                    "uses a weak penalty instead, worth one row; set a finite C to choose your own."
                )
                warn([SeparationWarning(message)])
                penalty = np.r_[0, np.full(len(penalty) - 1, one_row)]
            elif converged:
                return theta, steps, converged
        return problem.solve(penalty, self.tol, self.max_iter)

    def _fit(self, rule: Rule, data: Covariates, t: np.ndarray, w: np.ndarray) -> None:
        check_between(self.tol, 0, 1, "tol")
        check_count(self.max_iter, "max_iter")
        expanded = data.expand()
        self.means_, scale = mean_and_scale(expanded, w)
        X, ones = impute(expanded, self.means_), np.ones((len(t), 1))
        centre = np.zeros_like(scale) if sparse.issparse(X) else self.means_
        if sparse.issparse(X):
            Z = sparse.hstack([ones, X @ sparse.diags(1 / scale)], format="csr")
        else:
            Z = np.hstack([ones, (X - centre) / scale])
        problem = _Problem(rule, Z, t, w)

        hessian = 1 / float(rule.weight(np.average(t, weights=w)))
        varying = scale[np.isfinite(scale)]
        variance = np.exp(2 * np.log(varying).mean()) if varying.size else 1.0
        candidates = self._candidates(1 / (w.mean() * hessian * variance), len(w))
        penalties = [np.r_[0, 1 / (C * scale**2)] for C in candidates]
        best = int(self._held_out_losses(problem, penalties).argmin()) if len(candidates) > 1 else 0
        theta, self.n_iter_, converged = self._solve(problem, penalties[best], hessian * w.mean())
        if not converged:
            message = f"L-BFGS-B did not converge in {self.n_iter_} iterations; raise max_iter, or lower C"
            warn([ConvergenceWarning(message)])
        self.C_, self.coef_names_ = float(candidates[best]), data.schema.expanded_labels()
        self.coef_ = (theta[1:] / scale)[None]
        self.intercept_ = theta[:1] - self.coef_ @ centre

    def _margins(self, data: Covariates) -> np.ndarray:
        return impute(data.expand(), self.means_) @ self.coef_[0] + self.intercept_[0]
