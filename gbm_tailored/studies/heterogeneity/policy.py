"""A learnt rule for whom to treat, with an honest estimate of its gain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.formats import format_cell
from ..._core.rows.blocks import Blocks
from ..._core.warnings import warn
from ...weighting.estimators.intervals import Estimate, estimate_table
from .gain import BROADER_POLICY, gain_of, thin_evidence
from .learners import Learner
from .new_rows import Columns, Predictor
from .trees import TreatedLeaves, fit_tree

_CHOOSING_QUARTERS = 2


@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """A rule for whom to treat. It prints as conditions on the covariates, and holds no row of the study.

    Attributes
    ----------
    gain : Estimate
        The mean benefit, less the cost, of following the rule and not treating no one. The mean is over the whole
        population, treated by the rule or not. It is estimated on the half of the rows that did not choose the rule.
    gain_over_treating_all : Estimate
        The same, against treating everyone.
    share : float
        The share of the population that the rule treats.
    cost : float
    """

    gain: Estimate
    gain_over_treating_all: Estimate
    share: float
    cost: float
    _leaves: TreatedLeaves
    _columns: Columns

    def predict(self, X: Any) -> Any:
        """Return True for each row to treat: an array or, for a Dask frame, a lazy series."""
        return Predictor(self._columns, self._leaves, "treat", bool)(X)

    def conditions(self, label: Callable[[str], str] = str) -> list[str]:
        """Return the conditions, any one of which means treatment. `label` turns a column's name into words."""
        lines = self._leaves.describe(self._columns, label)
        return ["always"] if lines == [""] else lines

    def __repr__(self) -> str:
        conditions = self.conditions()
        rule = "Treat if " + "\n   or if ".join(conditions) + "\nOtherwise do not treat."
        rule = {(): "Treat no one.", ("always",): "Treat everyone."}.get(tuple(conditions), rule)
        facts = f"That is {self.share:.1%} of the population, at a cost of {format_cell(self.cost)} each."
        return f"{rule}\n{facts}\n\n{estimate_table([self.gain, self.gain_over_treating_all])}"


def learn_policy(learner: Learner, cost: float, max_depth: int, sign: int) -> Policy:
    """Return the rule that one half of the rows choose, by models of their own, with its gain in the other half."""
    sample, columns, estimand = learner.sample, learner.columns, learner.sample.options.estimand
    sample.check_size("a policy")
    chooses = sample.quarter < _CHOOSING_QUARTERS
    choosing, judging = sample.where(chooses).rows, sample.where(~chooses).rows

    data = columns.narrow(choosing.X)
    benefit = sign * learner.fit_apart(chooses).predict(data)
    leaves = fit_tree(data, benefit - cost, choosing.w * choosing.tilt(estimand), max_depth)

    treat, study = leaves(columns.narrow(judging.X)), Blocks(judging)
    gain = gain_of(study, Blocks(treat), estimand, cost, sign)
    # Against treating all, the rule gains by sparing the other rows: it saves their cost, and loses their benefit.
    sparing = gain_of(study, Blocks(~treat), estimand, -cost, -sign, "gain_over_treating_all")
    warn(thin_evidence(gain, BROADER_POLICY))
    share = float(np.average(treat, weights=judging.target(estimand)))
    return Policy(gain, sparing, share, cost, leaves, columns)
