"""Fit a term model by forward selection: search for candidates, select among them, take a Newton step, and repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .indexes import promising_indexes, propose_indexes
from .model import CONSTANT, Factor, Term, TermModel, TermValues, column_of, factors_of
from .problem import Penalties, Regression, Residuals
from .search import ShapeSearch, propose_products
from .small_effects import ColumnScreen
from .state import FitState

#: From 40,000 rows, a draft is fitted to a fifth of them, if that leaves 200 rows of each label and of each arm.
_DRAFT_FROM_ROWS = 40_000
_DRAFT_SHARE = 1 / 5
_LEAST_DRAFT_ROWS = 200
#: The first 2 searches try all pairs of factors. Later ones only extend the kept terms.
_SEARCHES_OF_ALL_PAIRS = 2
#: After the last search, the coefficients get at most 12 steps to converge.
_MOST_NEWTON_STEPS = 12


@dataclass(frozen=True)
class _Schedule:
    """How many searches there may be, and which of them, counted from 0, get further columns to bend."""

    searches: int
    with_prediction: tuple[int, ...]
    with_indexes: tuple[int, ...]


#: Indexes are tried once products are known, and with a search in between to refine them.
_FROM_SCRATCH = _Schedule(searches=7, with_prediction=(0, 2), with_indexes=(1, 3, 5))
_AFTER_DRAFT = _Schedule(searches=2, with_prediction=(), with_indexes=(0,))


def fit_terms(problem: Regression, penalties: Penalties, low: float, high: float) -> tuple[TermModel, np.ndarray]:
    """Return a model whose margins are held near `low` and `high`, and its margins on the problem's rows.

    The search's cells and knots depend on which way the label runs. So it always sees the long tail on the right, and a
    label that is coded the other way gets the very same terms.
    """
    is_mirrored = problem.leans_left()
    state = _fit(problem.mirrored() if is_mirrored else problem, penalties)
    model = TermModel(
        core=state.core,
        low=low,
        high=high,
        indexes=state.values.indexes,
        small_effects=list(state.small_effects.values()),
        found=state.kept,
        gains=state.gains(),
    )
    if not is_mirrored:
        return model, model.held(state.margins)
    model = replace(model, core=-model.core, small_effects=[-effects for effects in model.small_effects])
    return model, model.held(-state.margins)


def _fit(problem: Regression, penalties: Penalties) -> FitState:
    sample = _sample_for_draft(problem)
    if sample is None:
        state = _fit_slopes(problem, penalties)
        _search(state, _FROM_SCRATCH)
    else:
        state = _carry_over(_fit(sample, penalties), problem)
        _search(state, _AFTER_DRAFT)
    return state


def _sample_for_draft(problem: Regression) -> Regression | None:
    """Return the rows on which to find most terms cheaply, or None if they would be too few."""
    if len(problem.w) < _DRAFT_FROM_ROWS:
        return None
    sample = problem.sample(_DRAFT_SHARE)
    flags = []
    if sample.binary:
        flags.append(sample.label)
    if sample.by_arm:
        flags.append(column_of(sample.matrix, sample.covariate_count))
    for flag in flags:
        if min(flag.sum(), (1 - flag).sum()) < _LEAST_DRAFT_ROWS:
            return None
    return sample


def _carry_over(draft: FitState, problem: Regression) -> FitState:
    """Return the draft's model as the state of a fit to all the rows."""
    values = TermValues(problem.matrix, draft.values.indexes, np.float32)
    margins = values.total(draft.core) + draft.small_effects_on(problem)
    screen = None if draft.screen is None else ColumnScreen(problem)
    return replace(draft, problem=problem, values=values, margins=margins, screen=screen)


def _fit_slopes(problem: Regression, penalties: Penalties) -> FitState:
    """Return the state of a fit that has its slopes, and has not yet searched."""
    values = TermValues(problem.matrix, [], np.float32)
    margins = np.full(len(problem.w), problem.best_constant())
    state = FitState(problem, penalties, values, margins)
    state.choose_columns()
    state.step([])
    if problem.binary:  # Least squares is exact after one step.
        state.step([])
    return state


def _search(state: FitState, schedule: _Schedule) -> None:
    """Add terms until a search gains little, and then let the coefficients converge.

    Terms that both the scores and the outcome model miss bias AIPW by at most their chi-square over sqrt(n) standard
    errors. So a gain is little if its chi-square is under sqrt(n).
    """
    shapes = ShapeSearch(state.values, state.basis.curved + state.index_ramps, state.prediction_ramps)
    has_settled = False
    for search in range(schedule.searches):
        kept_before = set(state.kept)
        loss_before = state.loss()
        residuals = state.residuals()
        if search in schedule.with_prediction:
            _offer_prediction(state, shapes)
        if search in schedule.with_indexes:
            _offer_indexes(state, shapes, residuals)

        proposals = shapes.propose(residuals, state.kept)
        proposals += _products(state, residuals, all_pairs=search < _SEARCHES_OF_ALL_PAIRS)
        has_settled = state.step(proposals)

        found_nothing = set(state.kept) <= kept_before
        chi_square = 2 * (loss_before - state.loss()) / residuals.dispersion
        if found_nothing or chi_square < np.sqrt(state.values.rows):
            break

    for _ in range(_MOST_NEWTON_STEPS):
        if has_settled:
            break
        has_settled = state.step(None)


def _unconstrained(state: FitState, factors: list[Factor]) -> list[Factor]:
    return [factor for factor in factors if factor.column not in state.problem.signs]


def _products(state: FitState, residuals: Residuals, all_pairs: bool) -> list[Term]:
    """Return the promising products among the columns that have no sign to keep."""
    parents = list(filter(state.problem.is_unconstrained, state.forced + state.kept))
    main = _unconstrained(state, state.basis.main)
    return propose_products(state.values, residuals, parents, main, all_pairs)


def _offer_prediction(state: FitState, shapes: ShapeSearch) -> None:
    """Let the search bend the present prediction as a whole, as a link function would. The treatment stays outside."""
    treatment = set(factors_of(state.forced))
    prediction = state.core.part(lambda term: term != CONSTANT and treatment.isdisjoint(term))
    prediction = prediction.part(state.problem.is_unconstrained)
    if prediction.width <= 1:
        return
    ramp = state.add_index(prediction)
    if ramp is not None:
        state.prediction_ramps.append(ramp)
        shapes.add(ramp, is_prediction=True)


def _offer_indexes(state: FitState, shapes: ShapeSearch, residuals: Residuals) -> None:
    """Let the search bend the promising indexes of a few columns."""
    candidates = propose_indexes(state.core, state.kept, _unconstrained(state, state.basis.curved))
    untried = [index for index in candidates if index not in state.values.indexes]
    for index in promising_indexes(state.values, untried, residuals):
        ramp = state.add_index(index)
        if ramp is not None:
            state.index_ramps.append(ramp)
            shapes.add(ramp)
