"""A learnt policy for whom to treat, with an honest estimate of its gain.

The tree is the best for the predictions of the model of all rows, so the two agree. Its gain in those rows flatters it.
To learn by how much, trees are chosen in the same way from some rows, and judged on others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._core.formats import format_cell
from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.types import BoolArray, FloatArray, IntArray, NativeSeries, TableLike
from ...weighting.estimators.intervals import Estimate, estimate_table
from .gain import gain_of, net_benefits
from .held_out import HeldOut
from .new_rows import Columns, Predictor
from .sample import Sample
from .tree_search import fit_tree
from .trees import LevelWords, TreatedLeaves, Vocabulary

#: The held-out trees learn from fewer rows, so part of their shortfall is their own. If a tree's regret falls as
#: 1/rows, and equals half of its optimism as in Akaike's argument, that part is 3/7. The error allows for half.
_DOUBTFUL_PART = 0.5
#: A bias of half a standard error lowers the coverage of a 95% interval to 92%.
_MATERIAL_OPTIMISM = 0.5


@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """A policy for whom to treat. It prints as conditions on the covariates, and holds no row of the study.

    Attributes
    ----------
    gain : Estimate
        The mean benefit, less the cost, of following the policy rather than treating no one. The mean is over the
        whole population, treated or not. It allows for the policy having been chosen on the study's own rows.
    gain_over_treating_all : Estimate
        The same, against treating everyone.
    share : float
        The share of the population that the policy treats.
    cost : float
        That of treating one row.
    """

    gain: Estimate
    gain_over_treating_all: Estimate
    share: float
    cost: float
    _leaves: TreatedLeaves
    _columns: Columns

    def predict(self, X: TableLike) -> BoolArray | NativeSeries:
        """Return True for each row to treat: an array or, for a Dask frame, a lazy series."""
        return Predictor(self._columns, self._leaves, "treat", bool)(X)

    def conditions(self, label: Callable[[str], str] = str, level: LevelWords | None = None) -> list[str]:
        """Return the conditions, any one of which means treatment.

        `label` turns a column's name into words, and `level` does so for a column's name and one of its values.
        """
        lines = self._leaves.describe(self._columns, Vocabulary(label, level))
        return ["always"] if lines == [""] else lines

    def _in_words(self) -> str:
        conditions = self.conditions()
        if not conditions:
            return "Treat no one."
        if conditions == ["always"]:
            return "Treat everyone."
        return "Treat if " + "\n   or if ".join(conditions) + "\nOtherwise do not treat."

    def __repr__(self) -> str:
        facts = f"That is {self.share:.1%} of the population, at a cost of {format_cell(self.cost)} each."
        gains = estimate_table([self.gain, self.gain_over_treating_all])
        return f"{self._in_words()}\n{facts}\n\n{gains}"


def _on_scale_of(values: FloatArray, model: FloatArray) -> FloatArray:
    """Return `values` with the mean and the standard deviation of `model`."""
    if np.ptp(values) == 0:
        return np.full(len(values), model.mean())
    return model.mean() + model.std() * (values - values.mean()) / values.std()


@dataclass(frozen=True)
class PolicySearch:
    """The choice of a tree for the rows of a `sample`, whose `data` are the columns that the tree may read."""

    sample: Sample
    data: Covariates
    cost: float
    max_depth: int
    #: 1, or -1 where a fall in the outcome is a benefit.
    sign: int

    def best_tree(self, effects: FloatArray, rows: IntArray) -> TreatedLeaves:
        """Return the best tree for the rows at these positions, given their predicted `effects`."""
        net_benefit = self.sign * effects - self.cost
        return fit_tree(self.data.take(rows), net_benefit, self.sample.population_weight[rows], self.max_depth)

    def held_out_decisions(self, held_out: HeldOut, effects: FloatArray) -> BoolArray:
        """Return each row's decision by a tree that its outcome had no part in.

        A fold's predictions are put on the scale of the final `effects`, so that its tree treats a like share.
        """
        treat = np.empty(len(effects), dtype=bool)
        for fold, fold_effects in enumerate(held_out.effects):
            training = np.flatnonzero(held_out.training_rows(fold))
            leaves = self.best_tree(_on_scale_of(fold_effects[training], effects), training)
            test = np.flatnonzero(held_out.fold == fold)
            treat[test] = leaves(self.data.take(test))
        return treat

    def gain_over_chance(self, treat: BoolArray, fold: IntArray) -> float:
        """Return the gain of these decisions, less that of treating the same share of each fold at random."""
        rows = self.sample.rows
        estimand = self.sample.options.estimand
        weight = rows.target(estimand)
        shares = safe_divide(np.bincount(fold, weight * treat), np.bincount(fold, weight))
        benefits = net_benefits(rows, estimand, self.cost, self.sign)
        return float((treat - shares[fold]) @ benefits / weight.sum())

    def gains(self, treat: BoolArray) -> tuple[Estimate, Estimate]:
        """Return the gains of decisions that are taken as given: over treating no one, and over treating all."""
        study = Blocks(self.sample.rows)
        estimand = self.sample.options.estimand
        over_none = gain_of(study, Blocks(treat), estimand, self.cost, self.sign)
        # Against treating all, a policy gains by sparing the other rows: it saves their cost, and loses their benefit.
        over_all = gain_of(study, Blocks(~treat), estimand, -self.cost, -self.sign, "gain_over_treating_all")
        return over_none, over_all


def _less_optimism(apparent: Estimate, held_out: Estimate, optimism: float) -> Estimate:
    """Return a policy's `apparent` gain less its `optimism`, with an error that allows for both estimates."""
    sampling_error = max(apparent.std_error, held_out.std_error)
    std_error = float(np.hypot(sampling_error, _DOUBTFUL_PART * optimism))
    return replace(apparent, estimate=apparent.estimate - optimism, std_error=std_error)


@dataclass(frozen=True)
class LearntPolicy:
    """A policy, its decisions in the sample, and by how much those rows overstate its gain."""

    policy: Policy
    treat: BoolArray
    optimism: float

    @property
    def is_flattered(self) -> bool:
        """Whether the sample overstates the gain by enough to matter."""
        return self.optimism > _MATERIAL_OPTIMISM * self.policy.gain.std_error


def learn_policy(
    search: PolicySearch, columns: Columns, effects: FloatArray, held_out: Callable[[], HeldOut]
) -> LearntPolicy:
    """Return the best policy for the predicted `effects`. `held_out` is called only if it treats some but not all."""
    leaves = search.best_tree(effects, np.arange(len(effects)))
    treat = leaves(search.data)
    over_none, over_all = search.gains(treat)
    optimism = 0.0
    if treat.any() and not treat.all():
        folds = held_out()
        treat_held_out = search.held_out_decisions(folds, effects)
        apparent = search.gain_over_chance(treat, folds.fold)
        optimism = max(apparent - search.gain_over_chance(treat_held_out, folds.fold), 0.0)
        held_over_none, held_over_all = search.gains(treat_held_out)
        over_none = _less_optimism(over_none, held_over_none, optimism)
        over_all = _less_optimism(over_all, held_over_all, optimism)

    sample = search.sample
    share = float(np.average(treat, weights=sample.rows.target(sample.options.estimand)))
    policy = Policy(over_none, over_all, share, search.cost, leaves, columns)
    return LearntPolicy(policy, treat, optimism)
