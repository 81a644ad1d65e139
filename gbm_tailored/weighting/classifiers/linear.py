"""A linear model on a rule's canonical link."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold

from ..._core.inputs.covariates import Covariates, to_dense
from ..._core.inputs.validation import as_floats, check_arm_sizes, check_between, check_count
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.types import Matrix, Seed
from ..._core.warnings import warn
from ...plugin.rules import Rule
from .base import TailoredClassifier, draw_seed

if TYPE_CHECKING:
    import onnx

#: With more than 500 columns, the preconditioner is the Hessian's diagonal.
_MOST_WHITENED = 500
#: The Hessian changes by orders of magnitude on the way, so the preconditioner is renewed every 30 steps.
_STEPS_PER_RESTART = 30
#: A direction with less than this share of the largest curvature is collinear, and stays where it is.
_COLLINEAR = 1e-13
#: Margins beyond this are running off to infinity.
_DIVERGED = 1e30
#: Without a penalty, data are suspected of being separable after 90 steps, or if a score is within 1e-4 of 0 or 1.
_STEPS_BEFORE_SUSPICION = 3 * _STEPS_PER_RESTART
_EXTREME_SCORE = 1e-4
#: Comparing penalties needs no tighter tolerance than this.
_TOLERANCE_OF_FOLDS = 1e-6


class SeparationWarning(ConvergenceWarning):
    """Some combination of covariates separates the arms, so the unpenalised loss has no minimum."""


@dataclass(frozen=True, eq=False)
class _Solution:
    #: The intercept, and then the coefficients of the standardised columns.
    theta: np.ndarray
    steps: int
    converged: bool


@dataclass(frozen=True, eq=False)
class _Problem:
    """The weighted loss of the margins ``design @ theta``. A `penalty` holds each coefficient's L2 weight."""

    rule: Rule
    #: A constant, and then standardised columns. Those of a sparse matrix are scaled but not centred.
    design: Matrix
    t: np.ndarray
    w: np.ndarray

    @property
    def is_whitened(self) -> bool:
        """Whether the preconditioner comes from the whole Hessian."""
        return self.design.shape[1] <= _MOST_WHITENED

    def take(self, rows: np.ndarray) -> _Problem:
        """Return the problem on some of the rows."""
        return _Problem(self.rule, self.design[rows], self.t[rows], self.w[rows])

    def loss(self, z: np.ndarray) -> float:
        """Return the weighted sum of the losses of the margins `z`."""
        return self.w @ self.rule.margin_loss(self.t, z)

    def solve(self, penalty: np.ndarray, tol: float, max_iter: int) -> _Solution:
        """Minimise the penalised loss, until each coefficient's mean gradient is at most `tol`."""
        theta = np.zeros(self.design.shape[1])
        theta[0] = self.rule.link(np.average(self.t, weights=self.w))
        steps = 0
        while True:
            z = self.design @ theta
            mean_gradient = self._gradient(theta, z, penalty) / (self.w.sum() + penalty)
            converged = np.abs(mean_gradient).max() <= tol
            separated = not penalty.any() and (self._signs * z > 0).all()
            if converged or separated or steps >= max_iter or np.abs(z).max() > _DIVERGED:
                return _Solution(theta, max(steps, 1), converged and not separated)
            theta, taken = self._descend(theta, penalty, min(_STEPS_PER_RESTART, max_iter - steps))
            steps += taken

    def is_separable(self) -> bool:
        """Ask a linear programme for a direction that hurts no row and helps some."""
        signed = sparse.diags(self._signs) @ self.design
        total_help = np.ravel(signed.sum(axis=0))
        best = linprog(-total_help, A_ub=-signed, b_ub=np.zeros(len(self.t)), bounds=(-1, 1))
        return bool(best.success and -best.fun > 1e-4)

    @property
    def _signs(self) -> np.ndarray:
        return 2.0 * self.t - 1

    def _gradient(self, theta: np.ndarray, z: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        residuals = self.w * (self.rule.inverse_link(z) - self.t)
        return self.design.T @ residuals + penalty * theta

    def _descend(self, origin: np.ndarray, penalty: np.ndarray, most_steps: int) -> tuple[np.ndarray, int]:
        """Run L-BFGS-B under one preconditioner. Return the new coefficients, and the steps taken."""
        basis = self._preconditioner(origin, penalty)

        def loss_and_gradient(move: np.ndarray) -> tuple[float, np.ndarray]:
            theta = origin + basis @ move
            z = self.design @ theta
            loss = self.loss(z) + penalty @ theta**2 / 2
            return loss, basis.T @ self._gradient(theta, z, penalty)

        options = {"maxiter": most_steps, "ftol": 1e-15, "gtol": 0, "maxls": 40}
        found = minimize(loss_and_gradient, np.zeros(basis.shape[1]), method="L-BFGS-B", jac=True, options=options)
        move = found.x
        if found.nit <= 1 and self.is_whitened:
            # The loss is flat to rounding, which stalls a line search. The whitened gradient is still a Newton step.
            _, gradient = loss_and_gradient(move)
            if np.linalg.norm(gradient) < 1:
                move = move - gradient
        return origin + basis @ move, max(found.nit, 1)

    def _preconditioner(self, theta: np.ndarray, penalty: np.ndarray) -> Matrix:
        """Return a basis along whose columns the loss has about unit curvature at `theta`."""
        curvatures = self.w * self.rule.hessian(self.design @ theta)
        weighted = sparse.diags(curvatures) @ self.design
        if not self.is_whitened:
            squares = weighted.multiply(self.design) if sparse.issparse(self.design) else weighted * self.design
            diagonal = np.ravel(squares.sum(axis=0)) + penalty
            return sparse.diags(_inverse_root(diagonal))

        hessian = to_dense(self.design.T @ weighted) + np.diag(penalty)
        unit = _inverse_root(hessian.diagonal())
        eigenvalues, eigenvectors = np.linalg.eigh(hessian * np.outer(unit, unit))
        keep = eigenvalues > _COLLINEAR * eigenvalues.max()
        return unit[:, None] * eigenvectors[:, keep] / np.sqrt(eigenvalues[keep])


def _inverse_root(curvatures: np.ndarray) -> np.ndarray:
    """Return ``1 / sqrt(curvatures)``, and 0 where there is no curvature."""
    return 1 / np.sqrt(np.where(curvatures > 0, curvatures, np.inf))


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
    decision_scale : "margin" or "logit"
        What `decision_function` returns. ``CalibratedClassifierCV`` needs "logit".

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
        random_state: Seed = None,
        decision_scale: str = "margin",
    ) -> None:
        self.rule = rule
        self.C = C
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.decision_scale = decision_scale

    def _fit(self, rule: Rule, data: Covariates, t: np.ndarray, w: np.ndarray) -> None:
        check_between(self.tol, 0, 1, "tol")
        check_count(self.max_iter, "max_iter")
        expanded = data.expand()
        self.means_, scales = mean_and_scale(expanded, w)
        design, centres = _standardised(impute(expanded, self.means_), self.means_, scales)
        problem = _Problem(rule, design, t, w)

        hessian = 1 / float(rule.weight(np.average(t, weights=w)))
        row_curvature = w.mean() * hessian
        candidates = self._candidates(row_curvature, scales, len(w))
        penalties = [np.r_[0, 1 / (C * scales**2)] for C in candidates]
        best = 0
        if len(candidates) > 1:
            best = int(self._held_out_losses(problem, penalties).argmin())

        solution = self._solve(problem, penalties[best], row_curvature)
        if not solution.converged:
            message = f"L-BFGS-B did not converge in {solution.steps} iterations; raise max_iter, or lower C"
            warn([ConvergenceWarning(message)])
        self.n_iter_ = solution.steps
        self.C_ = float(candidates[best])
        self.coef_names_ = data.schema.expanded_labels()
        self.coef_ = (solution.theta[1:] / scales)[None]
        self.intercept_ = solution.theta[:1] - self.coef_ @ centres

    def _candidates(self, row_curvature: float, scales: np.ndarray, rows: int) -> np.ndarray:
        """Return the values of `C` to choose from."""
        if isinstance(self.C, str) and self.C == "auto":
            varying = scales[np.isfinite(scales)]
            typical_variance = np.exp(2 * np.log(varying).mean()) if varying.size else 1.0
            worth_one_row = 1 / (row_curvature * typical_variance)
            # The held-out loss has no lower bound either: a few separable rows would always ask for a weaker penalty.
            return worth_one_row / np.geomspace(10 * rows, 1, 7)
        values = np.ravel(as_floats(self.C, "C"))
        if not values.size or not (values > 0).all():
            raise ValueError(f"C must be a positive number, a list of them or 'auto', got {self.C!r}")
        return values

    def _held_out_losses(self, problem: _Problem, penalties: list[np.ndarray]) -> np.ndarray:
        """Return each penalty's cross-validated loss."""
        check_arm_sizes(np.bincount(problem.t), check_count(self.cv, "cv", minimum=2))
        seed = 0 if self.random_state is None else draw_seed(self.random_state)
        splitter = StratifiedKFold(self.cv, shuffle=True, random_state=seed)
        tol = max(self.tol, _TOLERANCE_OF_FOLDS)

        losses = np.zeros(len(penalties))
        for training_rows, held_out_rows in splitter.split(problem.t, problem.t):
            training = problem.take(training_rows)
            held_out = problem.take(held_out_rows)
            for position, penalty in enumerate(penalties):
                theta = training.solve(penalty, tol, self.max_iter).theta
                losses[position] += held_out.loss(held_out.design @ theta)
        return losses

    def _solve(self, problem: _Problem, penalty: np.ndarray, row_curvature: float) -> _Solution:
        """Solve the problem. If there is no penalty and the data are separable, use one that is worth one row."""
        if penalty.any():
            return problem.solve(penalty, self.tol, self.max_iter)

        # Separation shows as slow progress or extreme scores. Only then is the linear programme worth its time.
        trial = problem.solve(penalty, self.tol, min(self.max_iter, _STEPS_BEFORE_SUSPICION))
        least_score = np.min(problem.rule.probabilities(problem.design @ trial.theta))
        is_extreme = least_score < max(_EXTREME_SCORE, self.tol / _EXTREME_SCORE)
        if (is_extreme or not trial.converged) and problem.is_separable():
            message = (
                "The data are separable, wholly or in part, so the unpenalised loss has no minimum. The fit "
                "uses a weak penalty instead, worth one row; set a finite C to choose your own."
            )
            warn([SeparationWarning(message)])
            penalty = np.r_[0, np.full(len(penalty) - 1, row_curvature)]
        elif trial.converged:
            return trial
        return problem.solve(penalty, self.tol, self.max_iter)

    def _margins(self, data: Covariates) -> np.ndarray:
        return impute(data.expand(), self.means_) @ self.coef_[0] + self.intercept_[0]

    def _export(self) -> onnx.ModelProto:
        from ...plugin.export.model import export_dense_classifier

        at_the_means = self.intercept_ + self.coef_ @ self.means_
        unscaled = np.ones_like(self.means_)
        return export_dense_classifier(self.rule_, self.schema_, self.means_, unscaled, [(self.coef_.T, at_the_means)])


def _standardised(X: Matrix, means: np.ndarray, scales: np.ndarray) -> tuple[Matrix, np.ndarray]:
    """Return a constant beside the scaled columns, and what was subtracted from them. A sparse matrix stays sparse."""
    ones = np.ones((X.shape[0], 1))
    if sparse.issparse(X):
        scaled = X @ sparse.diags(1 / scales)
        return sparse.hstack([ones, scaled], format="csr"), np.zeros_like(scales)
    return np.hstack([ones, (X - means) / scales]), means
