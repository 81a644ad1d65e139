"""Effects within subgroups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.formats import format_labels, plain_label
from ..._core.inputs.covariates import Schema, sorted_levels, to_dense
from ..._core.inputs.labels import spelling_variants
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.validation import ARM_NAMES, as_vector, missing_mask
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import for_pieces, table_rows
from ..._core.rows.records import FittedStudy
from ..._core.table import Table, format_cell
from ..._core.warnings import DataWarning, warn
from ...weighting.diagnostics import checks
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.subgroups import equality_p_value, on_normal_scale, subgroup_covariance, subgroup_effect
from ..pipeline.split import Split
from ..report import plots

#: Each subgroup takes a few passes over the rows.
MAX_SUBGROUPS = 200
_MISSING = "(missing)"


class Subgroups(Table):
    """A table of effects. `equality_p_value` tests that they are equal, and `estimates` holds them by group."""

    def __init__(self, estimates: dict[Any, Estimate], rows: np.ndarray, equality_p_value: float, level: float) -> None:
        intervals = np.array([estimate.conf_int(level) for estimate in estimates.values()])
        labels = list(estimates)
        super().__init__(
            {
                "group": labels if len(set(map(type, labels))) == 1 else format_labels(labels),
                "estimate": [estimate.estimate for estimate in estimates.values()],
                "std_error": [estimate.std_error for estimate in estimates.values()],
                "ci_low": intervals[:, 0],
                "ci_high": intervals[:, 1],
                "p_value": [estimate.p_value for estimate in estimates.values()],
                "n_control": rows[:, 0],
                "n_treated": rows[:, 1],
            }
        )
        self.estimates, self.equality_p_value, self.level = estimates, equality_p_value, level

    def _test(self) -> str:
        return f"Test that the effects are equal: p = {format_cell(self.equality_p_value)}"

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self._test()}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{self._test()}</p>"

    def plot(self, ax: Any = None) -> Any:
        """Draw each subgroup's effect with its interval, and return the Matplotlib axes."""
        return plots.subgroups(self, ax, self.level, self._test())


def _check_count(count: int) -> None:
    if count > MAX_SUBGROUPS:
        raise ValueError(f"groups has over {MAX_SUBGROUPS} distinct values; cut a continuous one into bands first")


def _from_covariate(study: Blocks[FittedStudy], schema: Schema, name: Any) -> tuple[list[Any], Blocks[np.ndarray]]:
    j = covariate_position(schema, name, "groups")

    def column(rows: FittedStudy) -> np.ndarray:
        return to_dense(rows.X.values[:, j : j + 1])[:, 0]

    values = np.unique(np.concatenate(study.each(lambda rows: np.unique(column(rows))[: MAX_SUBGROUPS + 1])))
    _check_count(len(values))
    present = values[~np.isnan(values)]
    if j in schema.categories:
        labels = [schema.categories[j][int(code)] for code in present]
    else:
        labels = (present if (present % 1).any() else present.astype(int)).tolist()
    return labels + [_MISSING] * (len(values) - len(present)), study.map(
        lambda rows: np.searchsorted(values, column(rows))
    )


def _plain_labels(values: np.ndarray) -> list[Any]:
    """`tolist` would turn a time in nanoseconds into a number, and give a float32 further digits."""
    if values.dtype.kind not in "mMf":
        return values.tolist()
    distinct, position = np.unique(values, return_inverse=True)
    _check_count(len(distinct))
    labels = list(map(plain_label, distinct))
    return [labels[k] for k in position.tolist()]


def _from_array(study: Blocks[FittedStudy], groups: Any) -> tuple[list[Any], Blocks[np.ndarray]]:
    if type(study) is not Blocks:
        raise ValueError("on Dask, groups must be the name of a covariate")
    values, rows = as_vector(groups, "groups"), table_rows(study.only())
    if len(values) != rows:
        raise ValueError(f"groups must have one value for each of the {rows} rows, but has {len(values)}")
    missing = missing_mask(values)
    given = _plain_labels(values[~missing])
    present = set(given)
    _check_count(len(present))
    declared = _plain_labels(np.asarray(getattr(getattr(groups, "dtype", None), "categories", [])))
    if empty := [label for label in declared if label not in present]:
        warn([DataWarning(f"groups has categories without a row, which are left out as empty: {empty}")])
    labels = [label for label in declared if label in present] or sorted_levels(present)
    warn(spelling_variants(labels, "groups"))
    code = {label: k for k, label in enumerate(labels)}
    codes = np.full(rows, len(labels))
    codes[~missing] = [code[label] for label in given]
    return labels + [_MISSING] * bool(missing.any()), Blocks(for_pieces(study.only(), codes))


def read_subgroups(study: Blocks[FittedStudy], schema: Schema, groups: Any) -> tuple[list[Any], Blocks[np.ndarray]]:
    """Return the subgroups' labels, and each row's position among them. `groups` is a covariate's name, or an array."""
    return _from_covariate(study, schema, groups) if is_name(groups) else _from_array(study, groups)


def _arm_rows(split: Split, codes: Blocks[np.ndarray], labels: list[Any]) -> np.ndarray:
    """Return the rows that count, shape (subgroups, arms), after refusing a subgroup that lacks an arm."""

    def count(rows: FittedStudy, code: np.ndarray) -> np.ndarray:
        return np.bincount(2 * code + rows.t, rows.with_outcome().sizes(), 2 * len(labels)).astype(int)

    counts = split.final.combine(codes, count).sum(lambda part: part).reshape(-1, 2)
    for label, sizes in zip(labels, counts, strict=True):
        if not sizes.any():
            raise ValueError(
                f"subgroup {label!r} is empty: none of its rows has an outcome and a weight; merge it with another"
            )
        if not sizes.all():
            raise ValueError(
                f"subgroup {label!r} has no row in the {ARM_NAMES[int(sizes.argmin())]} arm, so its effect cannot be "
                "estimated; merge it with another"
            )
    return counts


def subgroup_effects(splits: Sequence[Split], schema: Schema, groups: Any, level: float) -> Subgroups:
    study, estimand = splits[0].final, splits[0].estimand
    labels, codes = read_subgroups(study, schema, groups)
    rows = np.min([_arm_rows(split, codes, labels) for split in splits], axis=0)
    found = [[subgroup_effect(split.final, codes, k, estimand) for k in range(len(labels))] for split in splits]
    by_split = [[subgroup.effect for subgroup in subgroups] for subgroups in found]
    effects = [pool(repeats) for repeats in zip(*by_split, strict=True)]

    values = np.array([[effect.estimate for effect in repeat] for repeat in by_split])
    within = [
        subgroup_covariance(split.final, codes, repeat, estimand)
        for split, repeat in zip(splits, by_split, strict=True)
    ]
    covariance = np.mean(within, axis=0) + np.cov(values.T, ddof=0) * (len(splits) > 1)
    dof = splits[0].main_estimates()["aipw"].degrees_of_freedom
    equality = equality_p_value(values.mean(axis=0), on_normal_scale(effects, covariance), dof)
    warn(checks.rough_subgroups(format_labels(labels), effects, [subgroup.events for subgroup in found[0]]))
    return Subgroups(dict(zip(labels, effects, strict=True)), rows, equality, level)
