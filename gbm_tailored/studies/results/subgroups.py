"""Effects within subgroups: read each row's label, estimate, and check."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.formats import format_cell, format_labels, plain_label
from ..._core.inputs.covariates import Schema, to_dense
from ..._core.inputs.labels import sorted_levels
from ..._core.inputs.roles import covariate_position, is_name
from ..._core.inputs.spelling import Spellings
from ..._core.inputs.validation import ARM_NAMES, as_vector, check_aligned, check_between, format_values, missing_mask
from ..._core.rows.blocks import Blocks
from ..._core.rows.counts import for_block
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.types import ColumnName, ColumnOrName, FloatArray, IntArray, Label
from ..._core.warnings import DataWarning, SmallSampleWarning, keeps_warnings, warn
from ...weighting.diagnostics import checks
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.subgroups import SubgroupEffects, equality_p_value, on_normal_scale
from ..pipeline.split import Split
from ..report import plots
from .derived_labels import made_from_outcomes
from .follow_ups import FollowUps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More distinct labels than this are taken for a continuous column that was given by mistake.
MAX_SUBGROUPS = 200
#: The label of the rows that have none.
_MISSING = "(missing)"


class Subgroups(Table):
    """A table of effects, with a line for each subgroup.

    Attributes
    ----------
    estimates : dict
        Each subgroup's `Estimate`, by its label.
    equality_p_value : float
        The p-value of the test that the effects are equal.
    level : float
        The confidence level of the intervals.
    covariate : str or None
        The name of the column that defines the subgroups, if it has one.
    measure : str or None
        In a survival study, "risk" or "restricted_mean".
    """

    covariate: str | None = None
    measure: str | None = None

    def __init__(self, estimates: dict[Label, Estimate], rows: IntArray, equality_p_value: float, level: float) -> None:
        labels = list(estimates)
        have_one_type = len({type(label) for label in labels}) == 1
        effects = list(estimates.values())
        lows, highs = np.transpose([effect.conf_int(level) for effect in effects])
        super().__init__(
            {
                "group": labels if have_one_type else format_labels(labels),
                "estimate": [effect.estimate for effect in effects],
                "std_error": [effect.std_error for effect in effects],
                "ci_low": lows,
                "ci_high": highs,
                "p_value": [effect.p_value for effect in effects],
                "n_control": rows[:, 0],
                "n_treated": rows[:, 1],
            }
        )
        self.estimates = estimates
        self.equality_p_value = equality_p_value
        self.level = level

    def _test_in_words(self) -> str:
        return f"Test that the effects are equal: p = {format_cell(self.equality_p_value)}"

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self._test_in_words()}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{self._test_in_words()}</p>"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each subgroup's effect with its interval, and return the Matplotlib axes."""
        return plots.subgroups(self, ax, self.level, self._test_in_words())


class Membership(NamedTuple):
    """The subgroups' `labels`, and in `codes` each row's position among them."""

    labels: list[Label]
    codes: Blocks[IntArray]


def _check_count(count: int) -> None:
    if count > MAX_SUBGROUPS:
        raise ValueError(f"groups has over {MAX_SUBGROUPS} distinct values; cut a continuous one into bands first")


def _from_covariate(study: Blocks[FittedStudy], schema: Schema, name: ColumnName) -> Membership:
    try:
        position = covariate_position(schema, name, "groups")
    except ValueError as error:
        raise ValueError(f"{error}; for any other column, give its values, as in by(frame[{name!r}])") from None

    def column(rows: FittedStudy) -> FloatArray:
        return to_dense(rows.X.values[:, position : position + 1])[:, 0]

    in_each_block = study.each(lambda rows: np.unique(column(rows))[: MAX_SUBGROUPS + 1])
    values = np.unique(np.concatenate(in_each_block))  # NaN comes last, and once.
    _check_count(len(values))

    present = values[~np.isnan(values)]
    labels = schema.as_labels(position, present)
    if len(present) < len(values):
        labels.append(_MISSING)
    return Membership(labels, study.map(lambda rows: np.searchsorted(values, column(rows))))


def _plain_labels(values: np.ndarray) -> list[Label]:
    """Return the values as Python's objects. `tolist` would turn a time into a number, and add digits to a float32."""
    if values.dtype.kind not in "mMf":
        return values.tolist()
    distinct, positions = np.unique(values, return_inverse=True)
    _check_count(len(distinct))
    labels = [plain_label(value) for value in distinct]
    return [labels[position] for position in positions.tolist()]


def _in_order(present: set[Label], groups: ArrayLike) -> list[Label]:
    """Return the labels that occur: in the order of any declared categories, and otherwise sorted."""
    categories = getattr(getattr(groups, "dtype", None), "categories", [])
    declared = _plain_labels(np.asarray(categories))
    if empty := [label for label in declared if label not in present]:
        warn([DataWarning(f"groups has categories without a row, which are left out as empty: {empty}")])
    return [label for label in declared if label in present] or sorted_levels(present)


def _from_labels(rows: FollowUps, groups: ArrayLike) -> Membership:
    check_aligned({"X": rows, "groups": groups})  # It compares pandas indexes, where both have one.
    values = as_vector(groups, "groups")
    expected = rows.table_rows()
    if len(values) != expected:
        raise ValueError(f"groups must have one value for each of the {expected} rows, but has {len(values)}")

    is_missing = missing_mask(values)
    given = _plain_labels(values[~is_missing])
    rows_by_label = Counter(given)
    spellings = Spellings.of(rows_by_label)
    _check_count(len(rows_by_label) - len(spellings.preferred))
    labels = [label for label in _in_order(set(rows_by_label), groups) if label not in spellings.preferred]
    warn(spellings.warnings("groups"))

    code_of = {label: code for code, label in enumerate(labels)}
    codes = np.full(expected, len(labels), dtype=np.int16)
    codes[~is_missing] = [code_of[spellings.unify(label)] for label in given]
    if is_missing.any():
        labels.append(_MISSING)
    return Membership(labels, rows.splits[0].final.store(for_block, codes))


def read_subgroups(rows: FollowUps, groups: ColumnOrName) -> Membership:
    """Return each row's subgroup, given a covariate's name or a label for each row."""
    if is_name(groups):
        return _from_covariate(rows.splits[0].final, rows.schema, groups)  # type: ignore[arg-type]
    return _from_labels(rows, rows.in_memory(groups))


def _arm_sizes(split: Split, membership: Membership) -> IntArray:
    """Return the rows that count, shape (subgroups, arms), after refusing a subgroup that lacks an arm."""
    cells = 2 * len(membership.labels)

    def count(rows: FittedStudy, codes: IntArray) -> IntArray:
        return np.bincount(2 * codes + rows.t, rows.with_outcome().sizes(), cells).astype(int)

    sizes = split.final.combine(membership.codes, count).sum(lambda part: part).reshape(-1, 2)
    for label, in_arms in zip(membership.labels, sizes, strict=True):
        if not in_arms.any():
            raise ValueError(
                f"subgroup {label!r} is empty: none of its rows has an outcome and a weight; merge it with another"
            )
        if not in_arms.all():
            raise ValueError(
                f"subgroup {label!r} has no row in the {ARM_NAMES[int(in_arms.argmin())]} arm, so its effect cannot be "
                "estimated; merge it with another"
            )
    return sizes


def _equality(repeats: Sequence[SubgroupEffects], effects: Sequence[Estimate], dof: float) -> float:
    """Return the p-value of the test that the pooled `effects` are equal, among those that have a standard error."""
    has_error = np.array([np.isfinite(effect.std_error) for effect in effects])
    if has_error.sum() < 2:
        return float("nan")
    values = np.array([[effect.estimate for effect in repeat.effects] for repeat in repeats])
    within_repeats = np.mean([repeat.covariance for repeat in repeats], axis=0)
    covariance = within_repeats + np.cov(values.T, ddof=0)

    tested = list(compress(effects, has_error))
    covariance = on_normal_scale(tested, covariance[np.ix_(has_error, has_error)])
    return equality_p_value(values.mean(axis=0)[has_error], covariance, dof)


def _review(labels: list[Label], effects: Sequence[Estimate], first: SubgroupEffects) -> list[Warning]:
    """Return warnings about subgroups whose intervals are rough, or absent."""
    names = format_labels(labels)
    has_error = np.isfinite([effect.std_error for effect in effects])
    found = checks.rough_subgroups(
        list(compress(names, has_error)), list(compress(effects, has_error)), list(compress(first.events, has_error))
    )
    if not has_error.all():
        message = (
            f"These subgroups each lie in a single cluster: {format_values(list(compress(names, ~has_error)), 12)}. "
            "A standard error compares clusters, so they have an estimate but no interval, and the test of equality "
            "leaves them out. Merge them with others to get one."
        )
        found.append(SmallSampleWarning(message))
    return found


def effects_within(splits: Sequence[Split], membership: Membership, level: float) -> Subgroups:
    """Return the effect in each subgroup, pooled over the repeats, and warn of those that are rough."""
    check_between(level, 0, 1, "level")
    labels = membership.labels
    sizes = np.min([_arm_sizes(split, membership) for split in splits], axis=0)
    repeats = [split.subgroup_effects(membership.codes, len(labels)) for split in splits]
    effects = [pool([repeat.effects[code] for repeat in repeats]) for code in range(len(labels))]

    dof = splits[0].main_estimates()["aipw"].degrees_of_freedom
    warn(_review(labels, effects, repeats[0]))
    return Subgroups(dict(zip(labels, effects, strict=True)), sizes, _equality(repeats, effects, dof), level)


def _column_name(schema: Schema, groups: ColumnOrName) -> str | None:
    if is_name(groups):
        return schema.label(covariate_position(schema, groups, "groups"))
    name = getattr(groups, "name", None)
    return str(name) if is_name(name) and name != "" else None


@keeps_warnings
def subgroup_effects(rows: FollowUps, groups: ColumnOrName, level: float) -> Subgroups:
    """Return the effect in each of the user's `groups`."""
    membership = read_subgroups(rows, groups)
    subgroups = effects_within(rows.splits, membership, level)
    subgroups.covariate = _column_name(rows.schema, groups)
    subgroups.measure = rows.measure
    warn(rows.subgroup_warnings(membership.labels, membership.codes))
    if not is_name(groups):
        warn(made_from_outcomes(rows, membership.codes, "groups", are_categories=True))
    return subgroups
