"""The effect within groups of predicted benefit: the GATES of Chernozhukov, Demirer, Duflo and Fernández-Val."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import expanded_sums
from ..._core.rows.records import FittedStudy
from ..._core.table import Table
from ..._core.types import BoolArray, FloatArray, IntArray
from ..._core.warnings import DataWarning, keeps_warnings, warn
from ...weighting.estimators.formulas import aipw_effect
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.subgroups import equality_p_value, estimate_subgroups, on_normal_scale
from ..results.subgroups import Subgroups
from .gain import thin_evidence
from .held_out import HeldOut
from .ranking import Ranks, unseen_variance
from .sample import Sample, share_out_counts

#: The groups print the means of the first 12 covariates.
_MOST_PRINTED = 12
_FEWER_GROUPS = "Ask for fewer groups."


class BenefitGroups(Subgroups):
    """The effects in groups of rising predicted benefit, which are numbered from 1.

    Attributes
    ----------
    covariate_means : Table
        A line for each covariate, with its mean in "group_1", "group_2", ... A category has its share of the group.
    """

    covariate_means: Table

    def _printed_means(self) -> Table:
        means = self.covariate_means
        return Table({name: means[name][:_MOST_PRINTED] for name in means.columns})

    def _heading_of_means(self) -> str:
        if len(self.covariate_means) <= _MOST_PRINTED:
            return "Covariate means"
        return f"Covariate means (the first {_MOST_PRINTED} lines of covariate_means)"

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self._heading_of_means()}\n{self._printed_means()}"

    def _repr_html_(self) -> str:
        means = self._printed_means()._repr_html_()
        return f"{super()._repr_html_()}<p>{self._heading_of_means()}</p>{means}"


def _assign_groups(sample: Sample, ranks: Ranks, count: int) -> tuple[FittedStudy, IntArray]:
    """Return the rows and the group of each. Rows that tie across a boundary fall on either side at random.

    A row that stands for a count of rows is split among its groups, as those rows would have been.
    """
    up_to_boundary = [ranks.part_among_first(group / count) for group in range(1, count)]
    chances = np.diff(np.column_stack(up_to_boundary), axis=1, prepend=0, append=1)
    sizes = np.maximum(sample.rows.multiplicity(), 1).astype(np.int64)
    counts = np.random.default_rng([sample.options.seed, count]).multinomial(sizes, chances)
    return share_out_counts(sample.rows, np.arange(len(sizes)), counts)


def _too_many_ties(ranks: Ranks, weight: FloatArray, count: int) -> list[Warning]:
    """Return a warning if one predicted value typically fills more than one and a half groups."""
    groups_spanned = (ranks.end - ranks.start) * count
    share = np.average(groups_spanned > 1.5, weights=weight)
    if share * count <= 1.5:
        return []
    message = (
        f"The model's predictions have too few distinct values for {count} groups: {share:.0%} of the rows are in "
        "large ties. Ties are split at random, so some groups differ by chance alone. Ask for fewer groups, or give "
        "the covariate itself to result.by."
    )
    return [DataWarning(message)]


def _arm_rows(rows: FittedStudy, group: IntArray, count: int) -> IntArray:
    """Return the rows with an outcome, shape (groups, arms), after refusing a group that lacks an arm."""
    sizes = np.bincount(2 * group + rows.t, rows.with_outcome().sizes(), 2 * count)
    sizes = sizes.astype(int).reshape(count, 2)
    for number, arm in np.argwhere(sizes == 0):
        raise ValueError(
            f"k: group {number + 1} of {count} has no row in the {ARM_NAMES[arm]} arm, so its effect cannot be "
            "estimated; ask for fewer groups"
        )
    return sizes


def _allowing_for_scarce_arm(effect: Estimate, rows: FittedStudy, is_member: BoolArray) -> Estimate:
    """Return a group's effect with a standard error that allows for the rows which an arm might have had there."""
    members = replace(rows, w=rows.w * is_member)
    influence = aipw_effect(Blocks(members), effect.estimand).influence(members)
    variance = effect.std_error**2 + unseen_variance(members, influence)
    return replace(effect, std_error=float(np.sqrt(variance)))


def _equality(effects: list[Estimate], covariance: FloatArray, rows: FittedStudy) -> float:
    """Return the p-value of the test that the `effects` are equal. Of `covariance`, the diagonal is not read."""
    covariance = covariance.copy()
    np.fill_diagonal(covariance, [effect.std_error**2 for effect in effects])
    values = np.array([effect.estimate for effect in effects])
    dof = np.inf if rows.groups is None else len(np.unique(rows.groups)) - 1
    return equality_p_value(values, on_normal_scale(effects, covariance), dof)


def _covariate_means(rows: FittedStudy, group: IntArray, count: int, estimand: str) -> Table:
    """Return the means in each group's part of the estimand's population, over the values that are present."""
    weights = rows.target(estimand) * (group == np.arange(count)[:, None])
    means = expanded_sums(rows.X, weights).mean(otherwise=np.nan)
    by_group = {f"group_{number}": values for number, values in enumerate(means, 1)}
    return Table({"covariate": rows.X.schema.expanded_labels(), **by_group})


@keeps_warnings
def benefit_groups(sample: Sample, held_out: HeldOut, count: int, sign: int, level: float) -> BenefitGroups:
    """Return the effects in `count` groups of equal weight. Each fold is cut at its own predictions' quantiles."""
    estimand = sample.options.estimand
    weight = sample.population_weight
    lowest_first = -sign * held_out.own_effects
    ranks = Ranks.within_folds(lowest_first, weight, held_out.fold)
    rows, group = _assign_groups(sample, ranks, count)
    sizes = _arm_rows(rows, group, count)

    found = estimate_subgroups(Blocks(rows), Blocks(group), count, estimand)
    effects = [_allowing_for_scarce_arm(effect, rows, group == number) for number, effect in enumerate(found.effects)]
    p_value = _equality(effects, found.covariance, rows)

    rough = [found for effect in effects for found in thin_evidence(effect, _FEWER_GROUPS, "a group's effect")]
    warn(_too_many_ties(ranks, weight, count) + rough[:1])
    groups = BenefitGroups(dict(enumerate(effects, 1)), sizes, p_value, level)
    groups.covariate_means = _covariate_means(rows, group, count, estimand)
    return groups
