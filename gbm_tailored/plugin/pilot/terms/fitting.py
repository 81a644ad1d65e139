"""Fit a term model by forward selection: search for candidates, select among them, take a Newton step, and repeat."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ...._core.inputs.covariates import to_dense
from ...._core.rows.column_sums import safe_divide
from .factors import BOUND, Basis, standardised
from .indexes import propose_indexes
from .model import Combination, Factor, LevelEffects, Term, TermModel, TermValues, WeakSlopes
from .search import Residuals, ShapeSearch, promising_indexes, propose_products
from .selection import Equations, solve_with_ridge, stepwise
from .small_effects import ColumnScreen, fit_level_effects

#: A categorical of over 40 levels gets shrunken effects, and no term for each level.
_MOST_LEVELS = 40
#: There are at most 7 searches. Terms that both models miss bias AIPW by at most their chi-square over sqrt(n)
#: standard errors. So the searches end once one has gained a chi-square of under sqrt(n).
_MOST_SEARCHES = 7
#: Indexes are tried in these searches: once products are known, and with a search in between to refine them.
_INDEX_SEARCHES = (1, 3, 5)
#: From 40,000 rows, a draft is fitted to one row in 5, and only the last 2 searches use all rows.
_DRAFT_FROM_ROWS, _DRAFT_STEP, _FINAL_SEARCHES = 40_000, 5, 2
_LEAST_DRAFT_ROWS = 200
_MOST_TERMS = 150
_MOST_NEWTON_STEPS = 12
#: The prior precision of a kept term. It restrains terms that nearly cancel each other. For 0/1 labels it only keeps
#: the coefficient finite, since a term that separates them must be free to show poor overlap.
_WEAK_PENALTY, _WEAK_BINARY_PENALTY = 2.0, 0.1


def most_columns(rows: int) -> int:
    """Return the number of columns that get terms of their own. The cost grows with its square."""
    return int(np.clip(rows // 50, 300, 1000))


@dataclass(frozen=True)
class Penalties:
    #: A term enters if its chi-square is this far above what chance gives the best of all candidates.
    entry: float
    #: Multiplies the ridge penalty of highest marginal likelihood.
    ridge_factor: float
    #: The number of standard deviations over which a plain slope runs.
    slope_range: float = BOUND


@dataclass(frozen=True, eq=False)
class Regression:
    """A label that is 0/1 if `binary`, and otherwise standardised. With `by_arm`, the last column is the treatment."""

    matrix: Any
    levels: dict[int, int]
    label: np.ndarray
    w: np.ndarray
    binary: bool
    groups: np.ndarray | None = None
    by_arm: bool = False

    @property
    def numeric(self) -> list[int]:
        return [j for j in range(self.matrix.shape[1] - self.by_arm) if j not in self.levels]

    @property
    def penalty(self) -> float:
        return _WEAK_BINARY_PENALTY if self.binary else _WEAK_PENALTY

    def every(self, step: int) -> Regression:
        """Return one in `step` of the rows. They are drawn at random, since a file's order may have a period."""
        rows = np.flatnonzero(np.random.default_rng(0).random(len(self.w)) < 1 / step)
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, matrix=self.matrix[rows], label=self.label[rows], w=self.w[rows], groups=groups)

    def has_enough_of_each_label(self) -> bool:
        flags = [self.label] * self.binary + [to_dense(self.matrix[:, -1:])] * self.by_arm
        return all(min(flag.sum(), (1 - flag).sum()) >= _LEAST_DRAFT_ROWS for flag in flags)

    def loss(self, margins: np.ndarray) -> float:
        if self.binary:
            return float(self.w @ (np.logaddexp(0, margins) - self.label * margins))
        return float(self.w @ (self.label - margins) ** 2) / 2

    def residuals(self, margins: np.ndarray, degrees_of_freedom: float) -> Residuals:
        if self.binary:
            p = expit(margins)
            curvature, squares = self.w * np.maximum(p * (1 - p), 1e-6), self.w * (self.label - p) ** 2 + 1e-12
            return Residuals(self.w * (self.label - p), curvature, float(self.w @ squares / squares.sum()))
        gradient, rows = self.w * (self.label - margins), len(self.w)
        dispersion = gradient @ gradient / self.w.sum() * rows / max(rows - degrees_of_freedom, 1)
        return Residuals(gradient, self.w, max(float(dispersion), 1e-5))  # Below that lies float32's rounding.


def _newton_sums(
    values: TermValues, terms: list[Term], residuals: Residuals, margins: np.ndarray, penalty: float
) -> tuple[Equations, np.ndarray]:
    """Return the equations of a Newton step from `margins`, and each term's sum of squared gradients."""
    gram = penalty * residuals.dispersion * np.eye(len(terms))
    right, squares = np.zeros((2, len(terms)))
    root = np.sqrt(residuals.curvature)
    pearson = safe_divide(residuals.gradient, root)
    root, working, pearson_squares = (
        part.astype(values.dtype) for part in (root, root * margins + pearson, pearson**2)
    )
    for rows, piece in values.chunks(terms):
        piece *= root[rows]
        gram += piece @ piece.T
        right += piece @ working[rows]
        squares += np.square(piece, out=piece) @ pearson_squares[rows]
    return Equations(gram, right), squares


def _share_out(gains: np.ndarray, terms: list[Term], amounts: np.ndarray) -> None:
    """Add each term's amount to the `gains` of its columns, in equal parts."""
    for term, amount in zip(terms, amounts, strict=True):
        for factor in term:
            gains[factor.column] += amount / len(term)


@dataclass
class _Fit:
    """The state of one fit. `margins` hold the core's part and the small effects."""

    problem: Regression
    penalties: Penalties
    values: TermValues
    margins: np.ndarray
    basis: Basis = field(default_factory=Basis)
    #: The constant and the treatment are always in the model. Selection has `kept` the others.
    forced: list[Term] = field(default_factory=lambda: [()])
    kept: list[Term] = field(default_factory=list)
    #: Ramps along the indexes: those of a few columns, and the whole predictions.
    axes: list[Factor] = field(default_factory=list)
    predictions: list[Factor] = field(default_factory=list)
    core: Combination = field(default_factory=lambda: Combination([], []))
    degrees_of_freedom: float = 1.0
    screen: ColumnScreen | None = None
    large_categoricals: list[int] = field(default_factory=list)
    small_effects: dict[int | None, LevelEffects | WeakSlopes] = field(default_factory=dict)

    def residuals(self) -> Residuals:
        return self.problem.residuals(self.margins, self.degrees_of_freedom)

    def choose_columns(self) -> None:
        """Give the columns their basis, as far as there is room. The rest get small effects."""
        problem, values = self.problem, self.values
        width, room = values.width - problem.by_arm, most_columns(values.rows)
        numeric = problem.numeric
        if len(numeric) > room:
            self.screen = ColumnScreen(problem.matrix, numeric)
            numeric = self.screen.strongest(self.residuals(), room)
        for j in numeric:
            self.basis.add_numeric(j, values.column(j), self.penalties.slope_range)
        for j in sorted(problem.levels, key=problem.levels.__getitem__):
            if problem.levels[j] <= min(_MOST_LEVELS, room):
                self.basis.add_categorical(j, values.column(j))
                room -= problem.levels[j]
            else:
                self.large_categoricals.append(j)
        if problem.by_arm and (treatment := standardised(Factor(width, "step"), values.column(width))):
            self.forced.append((treatment,))

    def _to_enter(self, terms: list[Term], squares: np.ndarray, residuals: Residuals, gram: np.ndarray) -> np.ndarray:
        """Return each term's penalty: the risk inflation criterion, with the term's own sandwich variance."""
        if self.problem.groups is not None:
            _, cluster = np.unique(self.problem.groups, return_inverse=True)
            by_cluster = (np.bincount(cluster, residuals.gradient * self.values.term(term)) for term in terms)
            squares = np.array([sums @ sums for sums in by_cluster])
        dispersion = np.maximum(squares / gram.diagonal(), residuals.dispersion)
        count, linear = max(self.values.width, len(self.basis.linear), 3), set(self.basis.linear)
        candidates = [count if len(term) == 1 and term[0] in linear else count * (count / 2 + 20) for term in terms]
        chi_square = 2 * np.log(candidates) + self.penalties.entry
        return np.where(np.arange(len(terms)) < len(self.forced), 0, chi_square * dispersion)

    def step(self, proposals: list[Term] | None) -> bool:
        """Take a Newton step, after choosing among `proposals` unless they are None. Say if the fit has settled."""
        linear: list[Term] = [(factor,) for factor in self.basis.linear]
        terms = list(dict.fromkeys([*self.forced, *linear, *self.kept, *(proposals or [])]))
        residuals = self.residuals()
        offset = sum((effects(self.problem.matrix) for effects in self.small_effects.values()), np.zeros(1))
        equations, squares = _newton_sums(self.values, terms, residuals, self.margins - offset, self.problem.penalty)

        def among(chosen: list[Term]) -> np.ndarray:
            members = set(chosen)
            return np.array([term in members for term in terms])

        free = among(self.forced + self.kept)
        if proposals is not None:
            to_enter = self._to_enter(terms, squares, residuals, equations.gram)
            free = stepwise(equations, to_enter, free, min(_MOST_TERMS, 2 + self.values.rows // 10))
            self.kept = [terms[k] for k in np.flatnonzero(free) if k >= len(self.forced)]
        # Screened columns were picked for their luck, which a ridge would take for signal.
        shrunk = among(linear if self.screen is None else []) & ~free
        solution = solve_with_ridge(equations, free, shrunk, residuals.dispersion, self.penalties.ridge_factor)
        used = np.flatnonzero(solution.coefficients)
        self.core = Combination([terms[k] for k in used], solution.coefficients[used].tolist())
        self.degrees_of_freedom = solution.degrees_of_freedom
        self.values.keep_only(self.forced + linear + self.kept)

        change = self.values.total(self.core) + offset - self.margins
        whole = self._move(change, allowance=len(terms) * residuals.dispersion)
        self._refit_small_effects()
        return whole and residuals.curvature @ change**2 < 2 * residuals.dispersion

    def _move(self, change: np.ndarray, allowance: float) -> bool:
        """Halve a step that overshoots. Penalties may raise the loss by `allowance`. Say if the step was whole."""
        if self.problem.binary:
            limit = self.problem.loss(self.margins) + allowance
            length = min(1.0, 5 / max(np.abs(change).max(), 1e-9))  # Beyond 5 logits the curvature has changed.
            while self.problem.loss(self.margins + length * change) > limit:
                length /= 2
            self.margins = self.margins + length * change
            return length == 1
        self.margins = self.margins + change
        return True

    def _refit_small_effects(self) -> None:
        """Make one pass of backfitting."""
        matrix = self.problem.matrix
        for key in [*self.large_categoricals, *([None] if self.screen else [])]:
            residuals = self.residuals()
            old = self.small_effects[key](matrix) if key in self.small_effects else 0.0
            partial = replace(residuals, gradient=residuals.gradient + residuals.curvature * old)
            if key is not None:
                self.small_effects[key] = fit_level_effects(matrix, key, self.problem.levels[key], partial)
            elif self.screen is not None:
                self.small_effects[key] = self.screen.fit_slopes(partial)
            self.margins = self.margins + self.small_effects[key](matrix) - old

    def add_prediction(self, shapes: ShapeSearch) -> None:
        """Let the search bend the present prediction as a whole, as a link function would."""
        arm = {factor for term in self.forced for factor in term}
        index = self.core.part(lambda term: bool(term) and arm.isdisjoint(term))
        if index.width > 1 and (factor := self._axis(index)):
            self.predictions.append(factor)
            shapes.add_prediction(factor)

    def add_indexes(self, shapes: ShapeSearch, residuals: Residuals) -> None:
        """Let the search bend the promising indexes of a few columns."""
        candidates = propose_indexes(self.core, self.kept, self.basis.curved)
        new = [index for index in candidates if index not in self.values.indexes]
        for index in promising_indexes(self.values, new, residuals):
            if factor := self._axis(index):
                self.axes.append(factor)
                shapes.add(factor)

    def _axis(self, index: Combination) -> Factor | None:
        """Make the index a further column, and return a ramp over its whole range."""
        column = self.values.width + len(self.values.indexes)
        self.values.indexes.append(index)
        x = self.values.column(column)
        return standardised(Factor(column, "ramp", float(x.min()), float(x.max())), x)

    def gains(self) -> list[float]:
        """Share each term's weighted variance among its columns, and an index's among the columns that it reads."""
        width, curvature = self.values.width, self.residuals().curvature
        gains = np.zeros(width + len(self.values.indexes))
        squares = sum(
            np.square(piece, out=piece) @ curvature[rows].astype(piece.dtype)
            for rows, piece in self.values.chunks(self.core.terms)
        )
        _share_out(gains, self.core.terms, np.square(self.core.coefficients) * squares)
        for column, index in reversed(list(enumerate(self.values.indexes, width))):
            squared = np.square(index.coefficients)
            _share_out(gains, index.terms, gains[column] * safe_divide(squared, squared.sum()))
        for effects in self.small_effects.values():
            if isinstance(effects, LevelEffects):
                gains[effects.column] += curvature @ effects(self.problem.matrix) ** 2
        return gains[:width].tolist()


def _search(fit: _Fit, searches: int, from_scratch: bool) -> None:
    """Add terms until a search finds none, and then let the coefficients converge."""
    shapes, settled = ShapeSearch(fit.values, fit.basis.curved + fit.axes, fit.predictions), False
    for search in range(searches):
        if from_scratch and search in (0, 2):
            fit.add_prediction(shapes)
        before, loss, residuals = set(fit.kept), fit.problem.loss(fit.margins), fit.residuals()
        if search in (_INDEX_SEARCHES if from_scratch else (0,)):
            fit.add_indexes(shapes, residuals)
        proposals = shapes.propose(residuals, fit.kept)
        proposals += propose_products(
            fit.values, residuals, fit.forced + fit.kept, fit.basis.main, all_pairs=search < 2
        )
        settled = fit.step(proposals)
        gain = 2 * (loss - fit.problem.loss(fit.margins)) / residuals.dispersion
        if set(fit.kept) <= before or gain < np.sqrt(fit.values.rows):
            break
    for _ in range(_MOST_NEWTON_STEPS):
        if settled:
            break
        settled = fit.step(None)


def _from_draft(problem: Regression, penalties: Penalties) -> _Fit | None:
    """Return a fit that begins with the terms found on a sample, or None if the rows are too few for that."""
    if len(problem.w) < _DRAFT_FROM_ROWS or not (part := problem.every(_DRAFT_STEP)).has_enough_of_each_label():
        return None
    draft = _fit(part, penalties)
    values = TermValues(problem.matrix, draft.values.indexes, np.float32)
    margins = values.total(draft.core) + sum(effects(problem.matrix) for effects in draft.small_effects.values())
    screen = draft.screen and ColumnScreen(problem.matrix, problem.numeric)
    return replace(draft, problem=problem, values=values, margins=margins, screen=screen)


def _fit(problem: Regression, penalties: Penalties) -> _Fit:
    if fit := _from_draft(problem, penalties):
        _search(fit, _FINAL_SEARCHES, from_scratch=False)
        return fit
    mean = np.average(problem.label, weights=problem.w)
    constant = logit(np.clip(mean, 1e-9, 1 - 1e-9)) if problem.binary else mean
    fit = _Fit(problem, penalties, TermValues(problem.matrix, [], np.float32), np.full(len(problem.w), constant))
    fit.choose_columns()
    for _ in range(2 if problem.binary else 1):  # The slopes come first. Least squares needs one step for them.
        fit.step([])
    _search(fit, _MOST_SEARCHES, from_scratch=True)
    return fit


def fit_terms(problem: Regression, penalties: Penalties, low: float, high: float) -> tuple[TermModel, np.ndarray]:
    """Return the model, and the rows' margins. Weights are positive and average 1."""
    fit = _fit(problem, penalties)
    model = TermModel(fit.core, low, high, fit.values.indexes, list(fit.small_effects.values()), fit.kept, fit.gains())
    return model, model.held(fit.margins)
