"""A term model while it is fitted, and the Newton step that improves it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...._core.rows.column_sums import safe_divide
from .factors import Basis, standardised
from .model import CONSTANT, Combination, Factor, LevelEffects, SmallEffects, Term, TermValues, keeps_signs
from .problem import Penalties, Regression, Residuals
from .selection import Equations, solve_with_ridge, stepwise
from .small_effects import ColumnScreen, fit_level_effects

#: A categorical of over 40 levels gets shrunken effects, and no term for each level.
_MOST_LEVELS = 40
#: Selection keeps at most 150 terms, and at most one for every 10 rows.
_MOST_TERMS = 150
_ROWS_PER_TERM = 10
#: The search for bends and jumps counts as 20 candidates in each column.
_SHAPES_PER_COLUMN = 20
#: A step moves no row by more than 5 logits. Beyond that, the curvature has changed.
_LONGEST_STEP = 5
#: A fit has settled once a step's chi-square is below 2.
_SETTLED = 2
#: Among the small effects, the key of the weak slopes. Any other key is a categorical column.
_ALL_COLUMNS = None


def most_columns(rows: int) -> int:
    """Return the number of columns that get terms of their own. The cost grows with its square."""
    return int(np.clip(rows // 50, 300, 1000))


def _newton_sums(
    values: TermValues, terms: list[Term], residuals: Residuals, margins: np.ndarray, penalty: float
) -> tuple[Equations, np.ndarray]:
    """Return the equations of a Newton step from `margins`, and each term's sum of squared gradients.

    The step is the least-squares fit of the working response, with each row scaled by the root of its curvature.
    """
    root = np.sqrt(residuals.curvature)
    pearson = safe_divide(residuals.gradient, root)
    working_response = (root * margins + pearson).astype(values.dtype)
    pearson_squares = (pearson**2).astype(values.dtype)
    root = root.astype(values.dtype)

    gram = penalty * residuals.dispersion * np.eye(len(terms))
    right = np.zeros(len(terms))
    squared_gradients = np.zeros(len(terms))
    for rows, chunk in values.chunks(terms):
        chunk *= root[rows]
        gram += chunk @ chunk.T
        right += chunk @ working_response[rows]
        np.square(chunk, out=chunk)
        squared_gradients += chunk @ pearson_squares[rows]
    return Equations(gram, right), squared_gradients


def _mask(terms: list[Term], chosen: list[Term]) -> np.ndarray:
    """Return, for each of the `terms`, whether it is among the `chosen`."""
    members = set(chosen)
    return np.array([term in members for term in terms])


def _share_out(gains: np.ndarray, terms: list[Term], amounts: np.ndarray) -> None:
    """Add each term's amount to the `gains` of its columns, in equal parts."""
    for term, amount in zip(terms, amounts, strict=True):
        for factor in term:
            gains[factor.column] += amount / len(term)


@dataclass
class FitState:
    """Everything that one fit has found so far."""

    problem: Regression
    penalties: Penalties
    values: TermValues
    #: Each row's prediction: the core's part and the small effects.
    margins: np.ndarray

    basis: Basis = field(default_factory=Basis)
    #: The constant and the treatment, which are always in the model.
    forced: list[Term] = field(default_factory=lambda: [CONSTANT])
    #: The other terms that selection keeps.
    kept: list[Term] = field(default_factory=list)
    core: Combination = field(default_factory=lambda: Combination([], []))
    degrees_of_freedom: float = 1.0

    #: A ramp along each index of a few columns.
    index_ramps: list[Factor] = field(default_factory=list)
    #: A ramp along each index that is an earlier whole prediction.
    prediction_ramps: list[Factor] = field(default_factory=list)

    #: Present if the table is too wide for every column to have terms.
    screen: ColumnScreen | None = None
    large_categoricals: list[int] = field(default_factory=list)
    small_effects: dict[int | None, SmallEffects] = field(default_factory=dict)

    def residuals(self) -> Residuals:
        """Return the residuals of the present margins."""
        return self.problem.residuals(self.margins, self.degrees_of_freedom)

    def loss(self) -> float:
        """Return the loss of the present margins."""
        return self.problem.loss(self.margins)

    def small_effects_on(self, problem: Regression) -> np.ndarray:
        """Return the sum of the small effects for a problem's rows. Without any, it is one 0 for them all."""
        total = np.zeros(1)
        for effects in self.small_effects.values():
            total = total + effects(problem.matrix)
        return total

    def choose_columns(self) -> None:
        """Give the columns their basis, as far as there is room. The rest get small effects."""
        problem = self.problem
        room = most_columns(self.values.rows)

        numeric = problem.numeric
        if len(numeric) > room:
            self.screen = ColumnScreen(problem)
            numeric = self.screen.strongest(self.residuals(), room)
        for column in numeric:
            self.basis.add_numeric(column, self.values.column(column), self.penalties.slope_range)

        fewest_levels_first = sorted(problem.levels.items(), key=lambda entry: entry[1])
        for column, levels in fewest_levels_first:
            if levels <= min(_MOST_LEVELS, room):
                self.basis.add_categorical(column, self.values.column(column))
                room -= levels
            else:
                self.large_categoricals.append(column)

        if problem.by_arm:
            column = problem.covariate_count
            treatment = standardised(Factor(column, "step"), self.values.column(column))
            if treatment is not None:
                self.forced.append((treatment,))

    def add_index(self, index: Combination) -> Factor | None:
        """Make `index` a further column. Return a ramp over its whole range, or None if it is constant."""
        column = self.values.width + len(self.values.indexes)
        self.values.indexes.append(index)
        x = self.values.column(column)
        ramp = Factor(column, "ramp", float(x.min()), float(x.max()))
        return standardised(ramp, x)

    def step(self, proposals: list[Term] | None) -> bool:
        """Take a Newton step, and say whether the fit has settled.

        Unless `proposals` is None, the kept terms are first chosen anew, from themselves, the slopes and the proposals.
        """
        slopes: list[Term] = [(factor,) for factor in self.basis.linear]
        terms = list(dict.fromkeys(self.forced + slopes + self.kept + (proposals or [])))
        residuals = self.residuals()
        offset = self.small_effects_on(self.problem)
        equations, squared_gradients = _newton_sums(
            self.values, terms, residuals, self.margins - offset, self.problem.penalty
        )

        free = _mask(terms, self.forced + self.kept)
        if proposals is not None:
            thresholds = self._entry_thresholds(terms, squared_gradients, residuals, equations)
            room = min(_MOST_TERMS, 2 + self.values.rows // _ROWS_PER_TERM)
            free = stepwise(equations, thresholds, free, room)
            self.kept = [terms[k] for k in np.flatnonzero(free) if k >= len(self.forced)]
        # Screened columns were picked for their luck, which a ridge would take for signal.
        shrinkable = slopes if self.screen is None else []
        shrunk = _mask(terms, shrinkable) & ~free
        self._solve(terms, equations, free, shrunk, residuals.dispersion)
        self.values.keep_only(self.forced + slopes + self.kept)

        change = self.values.total(self.core) + offset - self.margins
        is_whole = self._move(change, allowance=len(terms) * residuals.dispersion)
        self._refit_small_effects()
        return is_whole and residuals.curvature @ change**2 < _SETTLED * residuals.dispersion

    def _entry_thresholds(
        self, terms: list[Term], squared_gradients: np.ndarray, residuals: Residuals, equations: Equations
    ) -> np.ndarray:
        """Return what each term must gain: the risk inflation criterion, with the term's own sandwich variance."""
        if self.problem.groups is not None:
            squared_gradients = self._squared_cluster_gradients(terms, residuals, self.problem.groups)
        dispersions = np.maximum(squared_gradients / equations.gram.diagonal(), residuals.dispersion)

        # A slope is the best of one candidate for each column. Any other term is the best of all pairs and shapes.
        columns = max(self.values.width, len(self.basis.linear), 3)
        pairs_and_shapes = columns * (columns / 2 + _SHAPES_PER_COLUMN)
        is_slope = _mask(terms, [(factor,) for factor in self.basis.linear])
        candidates = np.where(is_slope, columns, pairs_and_shapes)

        thresholds = (2 * np.log(candidates) + self.penalties.entry) * dispersions
        thresholds[: len(self.forced)] = 0
        return thresholds

    def _squared_cluster_gradients(self, terms: list[Term], residuals: Residuals, groups: np.ndarray) -> np.ndarray:
        """Return, for each term, the sum over the clusters of its squared gradient."""
        _, cluster = np.unique(groups, return_inverse=True)
        squares = np.empty(len(terms))
        for position, term in enumerate(terms):
            by_cluster = np.bincount(cluster, residuals.gradient * self.values.term(term))
            squares[position] = by_cluster @ by_cluster
        return squares

    def _solve(
        self, terms: list[Term], equations: Equations, free: np.ndarray, shrunk: np.ndarray, dispersion: float
    ) -> None:
        """Set the core to the solution of the equations, without the terms that would break a column's sign."""
        while True:
            solution = solve_with_ridge(equations, free, shrunk, dispersion, self.penalties.ridge_factor)
            wrong = self._with_wrong_sign(terms, solution.coefficients)
            if not wrong:
                break
            is_right = ~_mask(terms, wrong)
            free = free & is_right
            shrunk = shrunk & is_right
            self.kept = [term for term in self.kept if term not in wrong]

        used = np.flatnonzero(solution.coefficients)
        self.core = Combination([terms[k] for k in used], solution.coefficients[used].tolist())
        self.degrees_of_freedom = solution.degrees_of_freedom

    def _with_wrong_sign(self, terms: list[Term], coefficients: np.ndarray) -> list[Term]:
        signs = self.problem.signs
        if not signs:
            return []
        weighted = zip(terms, coefficients, strict=True)
        return [term for term, coefficient in weighted if not keeps_signs(term, coefficient, signs)]

    def _move(self, change: np.ndarray, allowance: float) -> bool:
        """Add `change` to the margins, halved while it overshoots. Say whether all of it was added.

        The penalties may raise the loss by `allowance`.
        """
        if not self.problem.binary:
            self.margins = self.margins + change
            return True
        highest_loss = self.loss() + allowance
        longest = max(np.abs(change).max(), 1e-9)
        length = min(1.0, _LONGEST_STEP / longest)
        while self.problem.loss(self.margins + length * change) > highest_loss:
            length /= 2
        self.margins = self.margins + length * change
        return length == 1

    def _refit_small_effects(self) -> None:
        """Make one pass of backfitting."""
        matrix = self.problem.matrix
        for column in self.large_categoricals:
            levels = self.problem.levels[column]
            self._backfit(column, partial(fit_level_effects, matrix, column, levels))
        if self.screen is not None:
            self._backfit(_ALL_COLUMNS, self.screen.fit_slopes)

    def _backfit(self, key: int | None, fit: Callable[[Residuals], SmallEffects]) -> None:
        """Fit one set of small effects again, to the residuals that there would be without it."""
        matrix = self.problem.matrix
        old = self.small_effects[key](matrix) if key in self.small_effects else 0.0
        residuals = self.residuals()
        without_it = replace(residuals, gradient=residuals.gradient + residuals.curvature * old)
        self.small_effects[key] = fit(without_it)
        self.margins = self.margins + self.small_effects[key](matrix) - old

    def gains(self) -> list[float]:
        """Return each column's share of the terms' weighted variances. An index passes its share to its columns."""
        width = self.values.width
        curvature = self.residuals().curvature
        gains = np.zeros(width + len(self.values.indexes))

        squares = 0
        for rows, chunk in self.values.chunks(self.core.terms):
            np.square(chunk, out=chunk)
            squares = squares + chunk @ curvature[rows].astype(chunk.dtype)
        _share_out(gains, self.core.terms, np.square(self.core.coefficients) * squares)

        # A later index may read an earlier one, so it goes first.
        for column in reversed(range(width, len(gains))):
            index = self.values.indexes[column - width]
            sizes = np.square(index.coefficients)
            _share_out(gains, index.terms, gains[column] * safe_divide(sizes, sizes.sum()))

        for effects in self.small_effects.values():
            if isinstance(effects, LevelEffects):
                gains[effects.column] += curvature @ effects(self.problem.matrix) ** 2
        return gains[:width].tolist()
