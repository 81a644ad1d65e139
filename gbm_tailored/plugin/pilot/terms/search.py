"""Propose terms that correlate with a model's residuals: products, bends and jumps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._core.rows.column_sums import safe_divide
from .factors import detrended, sorted_sample, standardised
from .model import CONSTANT, Factor, Term, TermValues, factors_of
from .places import Places, best_places, cells_of
from .problem import Residuals

#: A candidate needs a chi-square of 9. That is below what selection asks, since kept terms hide part of a new one.
_PROMISING = 9.0
#: In each search, the best 40 products and the best 40 shapes go on to selection.
_SHORTLIST = 40
#: A column that bends is offered knots at these quantiles, beside its best one.
_KNOT_QUANTILES = np.array([0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97])
_MOST_FACTORS = 4
#: All pairs are tried among up to 300 factors. With more, only products with a kept term are.
_ALL_PAIRS_UP_TO = 300
#: The exact place of a jump is sought within 3 cells on either side of the best edge between cells.
_CELLS_NEAR_JUMP = 3


def _product(parent: Term, factor: Factor) -> Term:
    return tuple(sorted((*parent, factor)))


def _is_sensible(term: Term) -> bool:
    """Refuse a long product, and one of two indicators of a column, which multiply to nothing new."""
    if len(term) > _MOST_FACTORS:
        return False
    columns = [factor.column for factor in term if factor.is_indicator]
    return len(set(columns)) == len(columns)


def _product_chi_squares(
    values: TermValues, residuals: Residuals, parents: list[Term], singles: list[Term]
) -> np.ndarray:
    """Return the score test of each parent times each single factor, with a robust variance."""
    total = np.zeros((len(parents), len(singles)))
    variance = np.zeros_like(total)
    chunks = zip(values.chunks(parents), values.chunks(singles), strict=True)
    for (rows, left), (_, right) in chunks:
        left *= residuals.gradient[rows].astype(values.dtype)
        total += left @ right.T
        np.square(left, out=left)
        np.square(right, out=right)
        variance += left @ right.T
    return safe_divide(total**2, variance)


def propose_products(
    values: TermValues, residuals: Residuals, kept: list[Term], main: list[Factor], all_pairs: bool
) -> list[Term]:
    """Return the most promising products of a factor with a kept term, and with `all_pairs` of two factors."""
    factors = list(dict.fromkeys(main + factors_of(kept)))
    singles: list[Term] = [(factor,) for factor in factors]
    parents = [term for term in kept if term != CONSTANT]
    if all_pairs and len(main) <= _ALL_PAIRS_UP_TO:
        parents = singles + parents
    parents = list(dict.fromkeys(parents))

    chi_squares = _product_chi_squares(values, residuals, parents, singles)
    is_promising = chi_squares > _PROMISING
    best_first = np.argsort(-chi_squares[is_promising], kind="stable")

    proposals: dict[Term, None] = {}  # An ordered set.
    for parent, factor in np.argwhere(is_promising)[best_first]:
        term = _product(parents[parent], factors[factor])
        if _is_sensible(term) and term not in kept:
            proposals[term] = None
        if len(proposals) == _SHORTLIST:
            break
    return list(proposals)


def _ramps(main: Factor, knots: list[float], median: float) -> list[Factor]:
    """Return a ramp for each knot. It covers the shorter side, and so overlaps the plain slope least."""
    ramps = []
    for knot in dict.fromkeys(knots):
        if main.low < knot < main.high:
            ramps.append(replace(main, low=knot) if knot >= median else replace(main, high=knot))
    return ramps


def _best_cut(x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> float:
    """Return the point between two of the sorted values `x` that best divides their residuals."""
    cuts = np.flatnonzero(np.diff(x) > 0)
    if not cuts.size:
        return float(x[-1])
    left_gradient = gradient.cumsum()[:-1]
    left_curvature = curvature.cumsum()[:-1]
    right_gradient = gradient.sum() - left_gradient
    right_curvature = curvature.sum() - left_curvature
    gain = safe_divide(left_gradient**2, left_curvature) + safe_divide(right_gradient**2, right_curvature)
    best = cuts[gain[cuts].argmax()]
    return float(x[best] + x[best + 1]) / 2


@dataclass(eq=False)
class _Axis:
    """A column along which the model may bend or jump."""

    #: Its plain slope.
    main: Factor
    #: Each row's cell along that slope.
    cells: np.ndarray
    #: Whether the column is the model's whole prediction.
    is_prediction: bool
    #: The ramps from fixed quantiles, and the median. They are made when the column first looks promising.
    quantile_ramps: list[Factor] | None = None
    median: float = np.nan


@dataclass(frozen=True)
class _Scan:
    """The best `places` along an `axis`, within the product with `parent`."""

    parent: Term
    axis: _Axis
    places: Places


class ShapeSearch:
    """Looks for bends and jumps along the columns of the `curved` factors, and along the `predictions`."""

    def __init__(self, values: TermValues, curved: list[Factor], predictions: list[Factor]) -> None:
        self.values = values
        self._axes: dict[int, _Axis] = {}
        for factor in curved:
            self.add(factor)
        for factor in predictions:
            self.add(factor, is_prediction=True)

    def add(self, main: Factor, is_prediction: bool = False) -> None:
        """Search along the column of `main` too."""
        cells = cells_of(self.values.factor(main))
        self._axes[main.column] = _Axis(main, cells, is_prediction)

    def propose(self, residuals: Residuals, kept: list[Term]) -> list[Term]:
        """Return the most promising steps and ramps, alone and within the `kept` products."""
        scans = self._scan(residuals, kept)
        scans.sort(key=lambda scan: -scan.places.chi_square)
        proposals: list[Term] = []
        for scan in scans:
            if scan.places.chi_square > _PROMISING and len(proposals) < _SHORTLIST:
                shapes = self._shapes(scan, residuals)
                proposals += [_product(scan.parent, shape) for shape in shapes]
        return [term for term in proposals if _is_sensible(term)]

    def _columns_by_parent(self, kept: list[Term]) -> dict[Term, list[int]]:
        """Return what to scan: every column alone, and each column of a kept product within the rest of it."""
        columns = {CONSTANT: list(self._axes)}
        products = [term for term in kept if len(term) > 1]
        for term in products:
            for position, factor in enumerate(term):
                if factor.column in self._axes:
                    rest = term[:position] + term[position + 1 :]
                    columns.setdefault(rest, []).append(factor.column)
        return columns

    def _scan(self, residuals: Residuals, kept: list[Term]) -> list[_Scan]:
        scans = []
        for parent, columns in self._columns_by_parent(kept).items():
            within = residuals.within(self.values.term(parent))
            for column in dict.fromkeys(columns):
                axis = self._axes[column]
                places = best_places(axis.cells, within.gradient, within.curvature, within.dispersion)
                scans.append(_Scan(parent, axis, places))
        return scans

    def _shapes(self, scan: _Scan, residuals: Residuals) -> list[Factor]:
        """Return a step at the best jump, and ramps from the best bend and from fixed quantiles."""
        axis = scan.axis
        x = self.values.column(axis.main.column)
        if axis.quantile_ramps is None:
            sample = sorted_sample(x)
            positions = (_KNOT_QUANTILES * len(sample)).astype(int)
            axis.median = sample[len(sample) // 2]
            ramps = _ramps(axis.main, sample[positions].tolist(), axis.median)
            axis.quantile_ramps = self._scaled(axis, ramps)

        knot = float(np.fmax.reduce(x[axis.cells <= scan.places.bend_cell]))
        best = self._steps(scan, residuals) + _ramps(axis.main, [knot], axis.median)
        return list(dict.fromkeys(self._scaled(axis, best) + axis.quantile_ramps))

    def _steps(self, scan: _Scan, residuals: Residuals) -> list[Factor]:
        """Return the step that best divides the rows near the scan's jump, or nothing if no row is near."""
        column = scan.axis.main.column
        x = self.values.column(column)
        first_cell = max(scan.places.jump_cell + 1 - _CELLS_NEAR_JUMP, 0)
        last_cell = scan.places.jump_cell + _CELLS_NEAR_JUMP

        near = np.flatnonzero((scan.axis.cells >= first_cell) & (scan.axis.cells <= last_cell))
        near = near[~np.isnan(x[near])]
        if not near.size:
            return []
        near = near[np.argsort(x[near], kind="stable")]

        parent = self.values.term(scan.parent)[near]
        gradient = residuals.gradient[near] * parent
        curvature = residuals.curvature[near] * parent**2
        return [Factor(column, "step", _best_cut(x[near], gradient, curvature))]

    def _scaled(self, axis: _Axis, shapes: list[Factor]) -> list[Factor]:
        """Standardise the shapes on their column, and leave out those that are constant."""
        x = self.values.column(axis.main.column)
        scale = detrended if axis.is_prediction else standardised
        scaled = [scale(shape, x) for shape in shapes]
        return [factor for factor in scaled if factor is not None]
