"""Propose terms that correlate with a model's residuals: bends, jumps and products."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._core.rows.column_sums import safe_divide
from .factors import bend, sorted_sample, standardised
from .model import Combination, Factor, Term, TermValues
from .places import Places, best_places, cells_of

#: A candidate needs a chi-square of 9. That is below what selection asks, since kept terms hide part of a new one.
_PROMISING = 9.0
#: In each search, the best 40 products and the best 40 shapes go on to selection.
_SHORTLIST = 40
#: An index stays in the model even if no term uses it, so only 4 go on, and they need a chi-square of 14.
_INDEX_SHORTLIST, _PROMISING_INDEX = 4, 14.0
#: A column that bends is offered knots at these quantiles, beside its best one.
_KNOTS = np.array([0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97])
_MOST_FACTORS = 4
#: All pairs are tried among up to 300 factors; with more, only products with a kept term are.
_ALL_PAIRS_UP_TO = 300


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each row's gradient and curvature, with its weight, and the variance of the gradient for a curvature of 1."""

    gradient: np.ndarray
    curvature: np.ndarray
    dispersion: float

    def places(self, cells: np.ndarray) -> Places:
        return best_places(cells, self.gradient, self.curvature, self.dispersion)


def product(parent: Term, factor: Factor) -> Term:
    return tuple(sorted((*parent, factor)))


def _is_sensible(term: Term) -> bool:
    """Indicators of one column multiply to nothing new."""
    indicators = [factor.column for factor in term if factor.shape not in ("ramp", "log")]
    return len(term) <= _MOST_FACTORS and len(set(indicators)) == len(indicators)


def propose_products(
    values: TermValues, residuals: Residuals, kept: list[Term], main: list[Factor], all_pairs: bool
) -> list[Term]:
    """Try each factor times each kept term, and with `all_pairs` times each other factor."""
    factors = list(dict.fromkeys([*main, *(factor for term in kept for factor in term)]))
    singles: list[Term] = [(factor,) for factor in factors]
    parents = list(
        dict.fromkeys([*(singles if all_pairs and len(main) <= _ALL_PAIRS_UP_TO else []), *filter(None, kept)])
    )
    total, variance = np.zeros((2, len(parents), len(factors)))
    for (rows, left), (_, right) in zip(values.chunks(parents), values.chunks(singles), strict=True):
        left *= residuals.gradient[rows].astype(values.dtype)
        total += left @ right.T
        variance += np.square(left, out=left) @ np.square(right, out=right).T
    chi_square = safe_divide(total**2, variance)

    proposals: dict[Term, None] = {}
    promising = np.argwhere(chi_square > _PROMISING)
    for i, j in promising[np.argsort(-chi_square[tuple(promising.T)], kind="stable")]:
        term = product(parents[i], factors[j])
        if _is_sensible(term) and term not in kept:
            proposals[term] = None
        if len(proposals) == _SHORTLIST:
            break
    return list(proposals)


@dataclass(frozen=True)
class _Scan:
    """The best `places` in the column of `factor`, within the product with `parent`."""

    parent: Term
    factor: Factor
    places: Places


def promising_indexes(values: TermValues, candidates: list[Combination], residuals: Residuals) -> list[Combination]:
    """Return the few candidates along which the residuals bend or jump most."""
    chi_squares = np.array([residuals.places(cells_of(values.total(index))).chi_square for index in candidates])
    best = np.argsort(-chi_squares, kind="stable")[:_INDEX_SHORTLIST]
    return [candidates[k] for k in best if chi_squares[k] > _PROMISING_INDEX]


def _ramps(main: Factor, knots: list[float], median: float) -> list[Factor]:
    """Each ramp covers the shorter side of its knot, and so overlaps the plain slope least."""
    inner = [knot for knot in dict.fromkeys(knots) if main.low < knot < main.high]
    return [replace(main, low=knot) if knot >= median else replace(main, high=knot) for knot in inner]


class ShapeSearch:
    """Looks for bends and jumps along the columns of the `curved` factors, and along the `predictions`."""

    def __init__(self, values: TermValues, curved: list[Factor], predictions: list[Factor]) -> None:
        self.values = values
        self._predictions = {factor.column for factor in predictions}
        self._curved: dict[int, Factor] = {}
        self._cells: dict[int, np.ndarray] = {}
        self._medians: dict[int, float] = {}
        self._quantile_ramps: dict[int, list[Factor]] = {}
        for factor in [*curved, *predictions]:
            self.add(factor)

    def add_prediction(self, factor: Factor) -> None:
        self._predictions.add(factor.column)
        self.add(factor)

    def add(self, factor: Factor) -> None:
        self._curved[factor.column] = factor
        self._cells[factor.column] = cells_of(self.values.factor(factor))

    def _exact_jump(self, scan: _Scan, residuals: Residuals) -> float | None:
        """Return the cut, among the rows next to the best cell's edge, that best divides the residuals."""
        column = scan.factor.column
        cells, x, edge = self._cells[column], self.values.column(column), scan.places.jump_cell
        near = np.flatnonzero((cells >= max(edge - 2, 0)) & (cells <= edge + 3))
        near = near[~np.isnan(x[near])]
        near = near[np.argsort(x[near], kind="stable")]
        if not near.size:
            return None
        parent = self.values.term(scan.parent)[near]
        g, h = residuals.gradient[near] * parent, residuals.curvature[near] * parent**2
        left_g, left_h = g.cumsum()[:-1], h.cumsum()[:-1]
        gain = safe_divide(left_g**2, left_h) + safe_divide((g.sum() - left_g) ** 2, h.sum() - left_h)
        cuts = np.flatnonzero(np.diff(x[near]) > 0)
        if not cuts.size:
            return float(x[near[-1]])
        best = cuts[gain[cuts].argmax()]
        return float(x[near[best]] + x[near[best + 1]]) / 2

    def _scaled(self, shapes: list[Factor]) -> list[Factor]:
        scaled = (
            (bend if shape.column in self._predictions else standardised)(shape, self.values.column(shape.column))
            for shape in shapes
        )
        return [factor for factor in scaled if factor]

    def _shapes(self, scan: _Scan, residuals: Residuals) -> list[Factor]:
        """Return a step at the best jump, and ramps from the best bend and from fixed quantiles."""
        main, x = scan.factor, self.values.column(scan.factor.column)
        if main.column not in self._quantile_ramps:
            sample = sorted_sample(x)
            knots = sample[(_KNOTS * len(sample)).astype(int)].tolist()
            self._medians[main.column] = median = sample[len(sample) // 2]
            self._quantile_ramps[main.column] = self._scaled(_ramps(main, knots, median))
        knot = float(np.fmax.reduce(x[self._cells[main.column] <= scan.places.bend_cell]))
        cut = self._exact_jump(scan, residuals)
        steps = [] if cut is None else [Factor(main.column, "step", cut)]
        best = self._scaled(steps + _ramps(main, [knot], self._medians[main.column]))
        return list(dict.fromkeys(best + self._quantile_ramps[main.column]))

    def propose(self, residuals: Residuals, kept: list[Term]) -> list[Term]:
        """Scan every column alone, and each column of a kept product within the rest of that product."""
        columns_under: dict[Term, list[int]] = {(): list(self._curved)}
        for term in kept:
            for k, factor in enumerate(term):
                if len(term) > 1 and factor.column in self._curved:
                    columns_under.setdefault(term[:k] + term[k + 1 :], []).append(factor.column)
        scans = []
        for parent, columns in columns_under.items():
            weight = self.values.term(parent)
            within = replace(residuals, gradient=residuals.gradient * weight, curvature=residuals.curvature * weight**2)
            for j in dict.fromkeys(columns):
                scans.append(_Scan(parent, self._curved[j], within.places(self._cells[j])))

        proposals: list[Term] = []
        for scan in sorted(scans, key=lambda scan: -scan.places.chi_square):
            if scan.places.chi_square > _PROMISING and len(proposals) < _SHORTLIST:
                proposals += [product(scan.parent, factor) for factor in self._shapes(scan, residuals)]
        return list(filter(_is_sensible, proposals))
