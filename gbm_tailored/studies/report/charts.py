"""The charts of a page. Each is drawn in a square of 100 by 100, which the page stretches.

Their text is placed outside that square, and so keeps its size on a phone.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..._core.table import Table
from ..._core.types import FloatArray
from .axes import Axis, axis_around, odds_axis
from .rounding import Scale

#: A chart is about 200 pixels high, and at least 280 wide.
_MOST_STEPS = 6
#: The outermost ranges of the scores reach to 0 and 1, which have no logit.
_LEAST_SCORE = 1e-10


@dataclass(frozen=True)
class Curve:
    """A line through `values`, in a `style` of the page's. With `others`, the area between the two."""

    style: str
    values: FloatArray
    others: FloatArray | None = None


@dataclass(frozen=True)
class Shape:
    """A line or an area, as the `points` of SVG."""

    style: str
    points: str
    is_area: bool


@dataclass(frozen=True)
class LineChart:
    """Lines and areas on two axes."""

    x: Axis
    y: Axis
    shapes: list[Shape]
    x_title: str
    y_title: str


def _points(x: Iterable[float], y: Iterable[float], in_steps: bool) -> list[str]:
    """Return the points of a line, given its places on both axes. SVG's heights run downwards."""
    across = np.array(list(x))
    down = 100 - np.array(list(y))
    if in_steps:
        across = across.repeat(2)[1:]
        down = down.repeat(2)[:-1]
    return [f"{a:g},{b:.4g}" for a, b in zip(across, down, strict=True) if not np.isnan(b)]


def line_chart(
    x: Axis,
    places: FloatArray,
    curves: Sequence[Curve],
    scale: Scale,
    *,
    x_title: str,
    y_title: str,
    y_suffix: str = "",
    in_steps: bool = False,
) -> LineChart:
    """Return a chart of `curves`, whose values belong to these `places` on the axis `x`."""
    edges = [edge for curve in curves for edge in (curve.values, curve.others) if edge is not None]
    y = axis_around(np.concatenate(edges), _MOST_STEPS, scale.factor, y_suffix)

    def through(values: FloatArray) -> list[str]:
        return _points(map(x.place, places), map(y.place, values), in_steps)

    shapes = []
    for curve in curves:
        way_back = [] if curve.others is None else through(curve.others)[::-1]
        shapes.append(Shape(curve.style, " ".join(through(curve.values) + way_back), bool(way_back)))
    return LineChart(x, y, shapes, x_title, y_title)


@dataclass(frozen=True)
class Bar:
    """One range of the scores: where it starts and ends, and each arm's height, all in percent of the chart."""

    start: float
    end: float
    control: float
    treated: float


@dataclass(frozen=True)
class OverlapChart:
    """Both arms' distributions of the scores. If all rows have one score, that is the `only_score`."""

    axis: Axis
    bars: list[Bar]
    only_score: float | None


def score_logits(overlap: Table) -> FloatArray:
    """Return the logits of the edges of the scores' ranges."""
    edges = np.r_[overlap["score_from"], overlap["score_to"][-1]]
    return logit(edges.clip(_LEAST_SCORE, 1 - _LEAST_SCORE))


def overlap_chart(overlap: Table) -> OverlapChart:
    """Return the chart of the diagnostics' table `overlap`."""
    edges = score_logits(overlap)
    axis = odds_axis(edges[0], edges[-1])
    shares = np.array([overlap[arm] / overlap[arm].sum() for arm in ("control", "treated")])
    heights = (100 * shares / shares.max()).round(1)
    bars = []
    for start, end, (control, treated) in zip(edges[:-1], edges[1:], heights.T, strict=True):
        bars.append(Bar(axis.place(start), axis.place(end), control, treated))
    return OverlapChart(axis, bars, only_score=float(expit(edges.mean())) if len(bars) == 1 else None)
