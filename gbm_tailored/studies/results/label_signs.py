"""The statistical signs that groups of rows were formed from those rows' outcomes.

No test can tell all such groups from those of a real effect modifier, so these are signs that a modifier seldom shows:

- **A cut.** The labels cut the outcome, the pseudo-outcome, the effects observed in categories or a fitted model's
  predictions where nothing divides the rows. A strong modifier also sorts those, but leaves a gap between its groups.
- **A mirror.** A flexible model calls the effect large where a treated row was lucky, and where a control was unlucky.
  So the arms' residuals move apart with the labels, although no simple function of the covariates is behind that.
  A model of the untreated outcome does the same to the controls alone.
- **Too good a fit.** A linear model lines the labels up with all the chance association between the pseudo-outcomes
  and the covariates. Less is then left over than chance must leave, whatever the true effect is.

The thresholds were chosen on simulated studies. benchmarks/effects/derived_labels.py measures them on fresh draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import chdtr, ndtri
from scipy.stats import rankdata

from ..._core.inputs.covariates import to_dense
from ..._core.rows.column_sums import impute, mean_and_scale, safe_divide
from ..._core.rows.records import FittedStudy
from ..._core.types import FloatArray, IntArray
from ...weighting.classifiers.lgbm import LIGHTGBM_BASICS

#: Labels cut a score exactly, nearly or roughly if they have this share of the highest correlation with its ranks.
_EXACTLY = 1 - 1e-6
_NEARLY = 0.9
_ROUGHLY = 0.7
#: There is a gap where the score is under two thirds as dense as in the middle of both neighbouring groups.
_GAP = 1.5
#: There is also one where no row lies within a stretch of 0.2 standard deviations.
_WIDE_STEP = 0.2
#: An outcome is discrete, and so has gaps everywhere, if its distinct values number under a tenth of the rows.
_DISCRETE = 0.1
#: An association counts from 3 standard errors. The mirror needs 2.5 in both arms, which chance gives once in 10,000.
_CLEAR = 3.0
_CLEAR_IN_EACH_ARM = 2.5
#: Skew is sought only in groups that already show the mirror, so less evidence of it will do.
_CLEAR_SKEW = 2.5
#: With arms of equal size, the weaker arm's association must be 40% of the stronger one's.
_SYMMETRY = 0.4
#: The controls' residuals alone follow the labels if the association is clear twice over, and 4 times the treated's.
_CLEAR_IN_CONTROLS = 2 * _CLEAR
_ONE_SIDED = 4.0
#: Labels are a simple function of the covariates if those predict 75% of their variance in held-out rows.
_SIMPLE = 0.75
_LABEL_FOLDS = 5
_LABEL_ROUNDS = 15
_LABEL_TREES = {"learning_rate": 0.3, "max_bin": 63, "min_data_in_leaf": 5, "min_data_per_group": 5, "cat_smooth": 1}
#: A linear fit takes up to 100 columns, and needs 5 independent units for each.
_MOST_COLUMNS = 100
_UNITS_PER_COLUMN = 5
#: A fit is too good if chance leaves as little once in 1,000 times, and on average 4 times as much.
_TOO_GOOD_P_VALUE = 0.001
_TOO_GOOD_SHARE = 0.25


def _agreement(group: IntArray, score: FloatArray) -> float:
    """Return 1 if the groups are ranges of `score`, and about 0 if they are unrelated to it."""
    sizes = np.bincount(group)
    middle = (len(score) + 1) / 2
    mean_ranks = safe_divide(np.bincount(group, rankdata(score) - middle), sizes)
    in_order = sizes[np.argsort(mean_ranks)]
    if_ranges = in_order.cumsum() - (in_order - 1) / 2 - middle
    return float(np.sqrt(safe_divide(sizes @ mean_ranks**2, in_order @ if_ranges**2)))


def _cuts_where_dense(group: IntArray, score: FloatArray) -> bool:
    """Say whether two neighbouring groups meet at a place where the distribution of `score` has no gap."""
    sizes = np.bincount(group)
    means = safe_divide(np.bincount(group, score), sizes)
    ascending = np.sort(score)

    def width(place: int, reach: int) -> float:
        return ascending[min(place + reach, len(score) - 1)] - ascending[place - reach]

    in_order = sizes[np.argsort(means)]
    for boundary, (below, above) in zip(in_order.cumsum(), pairwise(in_order), strict=False):
        reach = min(below, above) // 4
        step = ascending[boundary] - ascending[boundary - 1]
        if reach < 2 or step > _WIDE_STEP * score.std():
            continue
        within = max(width(boundary - below // 2, reach), width(boundary + above // 2, reach))
        if width(boundary, reach) <= _GAP * within:
            return True
    return False


@dataclass(frozen=True)
class LabelledRows:
    """Rows that have an outcome, each with its `group`, as 0, 1, ... Their `source` is their place in the table."""

    rows: FittedStudy
    group: IntArray

    @cached_property
    def _units(self) -> IntArray:
        """Each row's cluster, or else its own number."""
        if self.rows.groups is None:
            return np.arange(len(self.group))
        return np.unique(self.rows.groups, return_inverse=True)[1]

    @cached_property
    def _pseudo_outcomes(self) -> FloatArray:
        rows = self.rows
        return rows.mu1 - rows.mu0 + rows.residuals() / (rows.p - (rows.t == 0))

    def _covariance(self, influences: FloatArray) -> FloatArray:
        """Return the covariance of sums of `influences`, shape (rows, sums). It heeds clusters and counts."""
        if self.rows.groups is None:
            by_unit = influences / np.sqrt(np.maximum(self.rows.multiplicity(), 1))[:, None]
        else:
            by_unit = np.column_stack([np.bincount(self._units, column) for column in influences.T])
        return by_unit.T @ by_unit

    def _z_of_slope(
        self, outcome: FloatArray, regressor: FloatArray, weight: FloatArray, *controls: FloatArray
    ) -> float:
        """Return the slope of `outcome` in `regressor`, in standard errors."""
        root = np.sqrt(weight)
        design = root[:, None] * np.column_stack([np.ones(len(root)), *controls, regressor])
        inverse = np.linalg.pinv(design)
        coefficients = inverse @ (root * outcome)
        residuals = root * outcome - design @ coefficients
        variance = self._covariance((inverse[-1] * residuals)[:, None]).item()
        return float(coefficients[-1] / np.sqrt(variance)) if variance > 0 else 0.0

    # A cut

    def _is_cut_of_covariate(self) -> bool:
        """Say whether the groups are sets of one covariate's categories, or a few ranges of its values."""
        data = self.rows.X
        if data.schema.sparse:
            return False
        most_changes = 2 * self.group.max()  # Enough for a band in the middle.
        for position, column in enumerate(data.values.T):
            distinct, first, value = np.unique(column, return_index=True, return_inverse=True)
            group_of_value = self.group[first]
            if (group_of_value[value] != self.group).any():
                continue
            if position in data.schema.categories:
                return True
            if np.count_nonzero(np.diff(group_of_value[~np.isnan(distinct)])) <= most_changes:
                return True
        return False

    def cuts_outcome(self) -> bool:
        """Say whether the groups are ranges of the outcome."""
        outcome = self.rows.y
        if _agreement(self.group, outcome) < _EXACTLY:
            return False
        is_discrete = len(np.unique(outcome)) <= _DISCRETE * len(outcome)
        return is_discrete or _cuts_where_dense(self.group, outcome)

    def cuts_predictions(self, positions: IntArray, scores: FloatArray, is_policy: bool) -> bool:
        """Say whether the groups are a policy's decisions, or ranges of a model's `scores`, at `positions`."""
        assert self.rows.source is not None
        _, ours, theirs = np.intersect1d(self.rows.source, positions, return_indices=True)
        present, group = np.unique(self.group[ours], return_inverse=True)
        if len(present) < 2 or _agreement(group, scores[theirs]) < _EXACTLY:
            return False
        return is_policy or (_cuts_where_dense(group, scores[theirs]) and not self._is_cut_of_covariate())

    def _sorts_levels(self, column: np.ndarray) -> bool:
        """Say whether the groups are sets of a column's levels, and ranges of the effects observed in those."""
        _, first, level = np.unique(column, return_index=True, return_inverse=True)
        if (self.group[first][level] != self.group).any():
            return False
        rows = self.rows
        arm_weights = np.array([np.bincount(level, rows.w * (rows.t == arm)) for arm in (0, 1)])
        arm_sums = np.array([np.bincount(level, rows.w * (rows.t == arm) * rows.y) for arm in (0, 1)])
        control, treated = safe_divide(arm_sums, arm_weights)
        adjusted = np.bincount(level, rows.w * self._pseudo_outcomes) / arm_weights.sum(axis=0)

        has_both_arms = arm_weights.all(axis=0)
        present, group = np.unique(self.group[first][has_both_arms], return_inverse=True)
        if len(present) < 2:
            return False
        for effects in ((treated - control)[has_both_arms], adjusted[has_both_arms]):
            if _agreement(group, effects) >= _EXACTLY and _cuts_where_dense(group, effects):
                return True
        return False

    def sorts_categories(self) -> bool:
        """Say whether the groups rank the clusters, or a covariate's categories, by their own observed effects."""
        data = self.rows.X
        columns = [to_dense(data.values[:, [position]])[:, 0] for position in data.schema.categories]
        if self.rows.groups is not None:
            columns.append(self.rows.groups)
        return any(map(self._sorts_levels, columns))

    def _are_truncated(self) -> bool:
        """Say whether the groups' residuals are skewed away from one another, as the parts of a cut distribution are.

        A real modifier shifts a group's residuals, and leaves their shape alone.
        """
        residuals = self.rows.residuals()
        means = np.zeros(len(residuals))
        skews = np.zeros(len(residuals))
        for in_arm in (self.rows.t == 0, self.rows.t == 1):
            arm_means = self._group_means(residuals, self.rows.w * in_arm)[in_arm]
            normal_scores = ndtri(rankdata(residuals[in_arm] - arm_means) / (in_arm.sum() + 1))
            means[in_arm] = arm_means
            skews[in_arm] = normal_scores**3 - 3 * normal_scores  # A shift or a stretch leaves this polynomial at 0.
        return self._z_of_slope(skews, means, self.rows.w) > _CLEAR_SKEW

    def _cuts_pseudo_outcome(self) -> bool:
        """Say whether the groups are ranges of the pseudo-outcome, give or take some noise."""
        scores = self._pseudo_outcomes
        agreement = _agreement(self.group, scores)
        if agreement < _ROUGHLY:
            return False
        if len(np.unique(self.rows.y)) == 2:  # Gaps and shapes then say nothing, but no modifier sorts so well.
            return True
        return self._are_truncated() or (agreement >= _NEARLY and _cuts_where_dense(self.group, scores))

    # A mirror

    def _group_means(self, values: FloatArray, weight: FloatArray) -> FloatArray:
        """Return the mean of `values` in each row's group."""
        means = safe_divide(np.bincount(self.group, weight * values), np.bincount(self.group, weight))
        return means[self.group]

    def _association(self, arm: int, pattern_arm: int) -> float:
        """Return how clearly one arm's residuals follow the groups' mean residuals in `pattern_arm`.

        It is a z statistic under the variance that no association would give, so that it never exceeds the root of
        the arm's size.
        """
        residuals = self.rows.residuals()
        in_arm = self.rows.t == arm
        pattern = self._group_means(residuals, self.rows.w * (self.rows.t == pattern_arm))
        z = self._z_of_slope(residuals, pattern, self.rows.w * in_arm)
        return float(z / np.sqrt(1 + z**2 / self.rows.multiplicity()[in_arm].sum()))

    def _residuals_move_apart(self) -> bool:
        """Say whether, from group to group, each arm's residuals go against the other arm's."""
        strengths = [-self._association(arm, 1 - arm) for arm in (0, 1)]
        totals = self.rows.arm_totals()
        least = _SYMMETRY * np.sqrt(totals.min() / totals.max()) * max(strengths)
        return min(strengths) > max(least, _CLEAR_IN_EACH_ARM)

    def _only_controls_move(self) -> bool:
        """Say whether the controls' residuals differ between the groups, and those of the treated do not follow."""
        by_chance = np.sqrt(self.group.max())
        in_controls = self._association(0, 0) - by_chance
        return in_controls > max(_CLEAR_IN_CONTROLS, _ONE_SIDED * abs(self._association(1, 0)))

    @cached_property
    def _basis(self) -> FloatArray:
        """Centred columns that span the covariates, and are orthonormal under the weights. If too many, none."""
        data = self.rows.X
        weight = self.rows.w
        most = min(_MOST_COLUMNS, (self._units.max() + 1) / _UNITS_PER_COLUMN)
        if not 0 < len(data.schema.expanded_labels()) <= most:
            return np.empty((len(weight), 0))
        values = to_dense(data.expand())
        mean, scale = mean_and_scale(values, weight)
        standardised = (impute(values, mean) - mean) / scale
        variances, axes = np.linalg.eigh((standardised.T * weight) @ standardised)
        kept = variances > (1 - _EXACTLY) * variances.max()
        return standardised @ axes[:, kept] / np.sqrt(variances[kept])

    def _predicted_by_trees(self, target: FloatArray, index: FloatArray) -> FloatArray:
        """Return held-out predictions of `target`, from the covariates and a linear `index` of them."""
        import lightgbm

        data = self.rows.X
        values = data.values if data.schema.sparse else np.column_stack([data.values, index])
        params = LIGHTGBM_BASICS | _LABEL_TREES | {"num_threads": 1, "verbose": -1}
        fold = np.random.default_rng(0).permutation(self._units.max() + 1)[self._units] % _LABEL_FOLDS
        predicted = np.zeros(len(target))
        for number in np.unique(fold):
            is_test = fold == number
            training = lightgbm.Dataset(values[~is_test], target[~is_test])
            training.set_categorical_feature(list(data.schema.categories))
            predicted[is_test] = lightgbm.train(params, training, _LABEL_ROUNDS).predict(values[is_test], num_threads=1)
        return predicted

    def follows_residuals(self) -> bool:
        """Say whether the groups follow the residuals in a way that no real modifier would explain."""
        if self._residuals_move_apart():
            if self._cuts_pseudo_outcome():
                return not self._is_cut_of_covariate()
            return self._is_rough_function()
        return self._only_controls_move() and self._is_rough_function()

    def _is_rough_function(self) -> bool:
        """Say whether the groups depend on the covariates as a flexible model's predictions do: irregularly."""
        weight = self.rows.w
        labels = self._group_means(self._pseudo_outcomes, weight)
        labels = (labels - labels.mean()) / labels.std()
        index = self._basis @ (self._basis.T @ (weight * labels))
        powers = np.vander(index, 4)
        smooth = powers @ np.linalg.lstsq(powers, labels, rcond=None)[0]
        rough = self._predicted_by_trees(labels - smooth, index)

        # A column that the study left out is unrelated to the covariates, or smoothly related.
        if self._z_of_slope(labels - smooth, rough, weight) < _CLEAR:
            return False
        # A simple function of the covariates has as much effect in its predictable part as in the rest.
        predicted = smooth + rough
        if np.corrcoef(labels, predicted)[0, 1] ** 2 > _SIMPLE:
            return self._z_of_slope(self._pseudo_outcomes, predicted, weight, labels) < -_CLEAR
        return True

    # Too good a fit

    def fits_too_well(self) -> bool:
        """Say whether the groups account for nearly all of the pseudo-outcomes' slopes, with their noise."""
        basis = self._basis
        dof = basis.shape[1] - 1
        if dof < 1:
            return False
        weighted = basis * self.rows.w[:, None]
        centred = self._pseudo_outcomes - np.average(self._pseudo_outcomes, weights=self.rows.w)
        slopes = weighted.T @ centred
        variances, axes = np.linalg.eigh(self._covariance(weighted * (centred - basis @ slopes)[:, None]))
        if variances.min() <= (1 - _EXACTLY) * variances.max():
            return False

        by_group = np.array([np.bincount(self.group, column) for column in weighted.T])
        main_direction = np.linalg.svd(by_group, full_matrices=False)[0][:, :1]
        whiten = (axes / np.sqrt(variances)).T
        left_over = np.linalg.lstsq(whiten @ main_direction, whiten @ slopes, rcond=None)[1].item()
        return left_over < _TOO_GOOD_SHARE * dof and chdtr(dof, left_over) < _TOO_GOOD_P_VALUE
