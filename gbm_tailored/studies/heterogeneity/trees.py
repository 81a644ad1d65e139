"""A small decision tree that says whom to treat. LightGBM grows it; it is kept in a form that reads as rules."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Covariates, to_dense
from ...weighting.classifiers.lgbm import LIGHTGBM_BASICS
from .new_rows import Columns

#: A leaf holds at least 2% of the rows.
_LEAST_LEAF_SHARE = 0.02
#: To be a round number, a threshold may pass 1% of the rows that reach it.
_ROUNDING_SHARE = 0.01
#: Past 5 categories, the others are listed if they are fewer.
_MOST_LISTED = 5
#: Categories are split by their plain means, with nothing added for noise: the benefits are predictions.
_PLAIN_CATEGORIES = {"cat_smooth": 1e-3, "cat_l2": 0, "min_data_per_group": 1, "max_cat_to_onehot": 2}


@dataclass(frozen=True)
class Condition:
    """What one column must satisfy: a code among `levels` or, without those, ``low < value <= high``."""

    column: int
    or_missing: bool
    low: float = -math.inf
    high: float = math.inf
    levels: frozenset[int] | None = None

    def holds(self, data: Covariates) -> np.ndarray:
        values = to_dense(data.values[:, self.column : self.column + 1])[:, 0].astype(float)
        met = (self.low < values) & (values <= self.high) if self.levels is None else np.isin(values, list(self.levels))
        return met | (np.isnan(values) & self.or_missing)

    def __and__(self, other: Condition) -> Condition:
        levels = None if self.levels is None or other.levels is None else self.levels & other.levels
        ends = max(self.low, other.low), min(self.high, other.high)
        return Condition(self.column, self.or_missing and other.or_missing, *ends, levels)

    def _on_values(self, name: str, columns: Columns) -> str:
        """Return the condition on values that are present, or nothing if none meets it."""
        if self.levels is not None:
            known = list(map(str, columns.schema.categories[self.column]))
            labels = [known[code] for code in sorted(self.levels)]
            others = [label for code, label in enumerate(known) if code not in self.levels]
            if len(labels) > max(_MOST_LISTED, len(others)):
                return f"{name} is none of {', '.join(others)}" if others else f"{name} is not missing"
            return f"{name} is {' or '.join(labels)}" if labels else ""
        if self.low >= self.high:
            return ""
        if (self.low, self.high) == (-math.inf, math.inf):
            return f"{name} is not missing"
        if columns.schema.names is not None and columns.schema.names[self.column] in columns.booleans:
            return f"{name} is {self.high >= 1}"
        low, high = (np.format_float_positional(end, trim="-") for end in (self.low, self.high))
        if self.high == math.inf:
            return f"{name} > {low}"
        return f"{name} <= {high}" if self.low == -math.inf else f"{low} < {name} <= {high}"

    def describe(self, columns: Columns, label: Callable[[str], str]) -> str:
        """Missing values are mentioned only for a column that had them in the study."""
        name = label(columns.labels[self.column])
        text = self._on_values(name, columns)
        if not text:
            return f"{name} is missing"
        return f"{text} or missing" if self.or_missing and self.column in columns.schema.incomplete else text


#: The conditions on the way to one leaf, all of which must hold.
Path = tuple[Condition, ...]


@dataclass(frozen=True)
class TreatedLeaves:
    """The leaves of a tree in which rows are treated."""

    paths: tuple[Path, ...]

    def __call__(self, data: Covariates) -> np.ndarray:
        treat = np.zeros(data.shape[0], dtype=bool)
        for path in self.paths:
            treat |= _follow(path, data)
        return treat

    def describe(self, columns: Columns, label: Callable[[str], str] = str) -> list[str]:
        """Return a line for each leaf."""

        def line(path: Path) -> str:
            texts = [condition.describe(columns, label) for condition in path]
            return " and ".join(f"({text})" if len(texts) > 1 and " or " in text else text for text in texts)

        return [line(path) for path in self.paths]


def _follow(path: Path, data: Covariates) -> np.ndarray:
    return np.all([np.ones(data.shape[0], dtype=bool), *(condition.holds(data) for condition in path)], axis=0)


def _round_threshold(threshold: float, values: np.ndarray) -> float:
    """Return the number of fewest digits that divides the `values` nearly as `threshold` does."""
    values = np.sort(values[~np.isnan(values)])
    below = int(np.searchsorted(values, threshold, side="right"))
    if below in (0, len(values)):  # The split only sets missing values apart.
        return math.inf if below else -math.inf
    slack = int(_ROUNDING_SHARE * min(len(values), 10 * below, 10 * (len(values) - below)))
    lowest, beyond = values[below - 1 - slack], values[below + slack]
    if lowest <= 0 < beyond:
        return 0.0
    for digits in range(-math.ceil(math.log10(max(abs(lowest), abs(beyond)))), 324):
        for rounded in (round(float(values[below - 1]), digits), round(threshold, digits)):
            if lowest <= rounded < beyond:
                return rounded
    return threshold


def _sides(node: dict[str, Any], data: Covariates, reached: np.ndarray) -> tuple[Condition, Condition]:
    """Return the conditions of a LightGBM node's two children. A missing value never seen goes with most rows."""
    j = node["split_feature"]
    values = to_dense(data.values[:, j : j + 1])[reached, 0].astype(float)
    if j in data.schema.categories:
        levels, missing_left = frozenset(map(int, str(node["threshold"]).split("||"))), False
        left = Condition(j, False, levels=levels)
        right = Condition(j, False, levels=frozenset(range(len(data.schema.categories[j]))) - levels)
    else:
        threshold, missing_left = _round_threshold(node["threshold"], values), node["default_left"]
        left, right = Condition(j, False, high=threshold), Condition(j, False, low=threshold)
    if not np.isnan(values).any():
        missing_left = bool(2 * left.holds(data)[reached].sum() >= len(values))
    return replace(left, or_missing=missing_left), replace(right, or_missing=not missing_left)


def _extended(path: Path, condition: Condition) -> Path:
    """Return the path with a further condition. Two on one column become one."""
    if all(step.column != condition.column for step in path):
        return (*path, condition)
    return tuple(step & condition if step.column == condition.column else step for step in path)


def _treated_paths(node: dict[str, Any], path: Path, data: Covariates, gains: np.ndarray) -> Iterator[Path]:
    """Yield the leaves below `node` whose rows gain in sum. A split with treatment on both sides is undone."""
    reached = _follow(path, data)
    if "split_feature" not in node:
        if gains[reached].sum() > 0:
            yield path
        return
    children = [_extended(path, side) for side in _sides(node, data, reached)]
    found = [
        treated
        for name, child in zip(("left_child", "right_child"), children, strict=True)
        for treated in _treated_paths(node[name], child, data, gains)
    ]
    yield from [path] if found == children else found


def fit_tree(data: Covariates, net_benefit: np.ndarray, w: np.ndarray, max_depth: int) -> TreatedLeaves:
    """Return the tree that classifies rows by the sign of their net benefit, each weighted by what is at stake."""
    import lightgbm

    gains = w * net_benefit
    if not (gains > 0).any() or not (gains < 0).any():
        return TreatedLeaves(((),) if (gains > 0).any() else ())
    leaves = min(2 ** min(max_depth, 30), round(1 / _LEAST_LEAF_SHARE))
    params = LIGHTGBM_BASICS | _PLAIN_CATEGORIES | {"max_depth": max_depth, "num_leaves": leaves}
    params |= {"min_data_in_leaf": int(_LEAST_LEAF_SHARE * len(w)), "feature_pre_filter": False}
    params |= {"num_threads": 1, "verbose": -1}
    stakes, categorical = np.abs(gains) / np.abs(gains).mean(), list(data.schema.categories)
    rows = lightgbm.Dataset(data.values, (gains > 0).astype(float), weight=stakes, categorical_feature=categorical)
    trees = lightgbm.train(params, rows, 1).dump_model()["tree_info"]
    return TreatedLeaves(tuple(_treated_paths(trees[0]["tree_structure"] if trees else {}, (), data, gains)))
