"""Read the columns that have a role other than covariate: the treatment, the outcome, the weights and the clusters.

Each block gives a `RoleSummary`. Their sum decides one `RoleCoding`, under which every block is read. So a check of a
column's values sees the whole column, in memory and on a cluster alike.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..types import Label
from .labels import Labelled, check_group_count, sort_labels, unknown_clusters
from .missing_codes import Extremes, code_warnings, missing_labels
from .request import Columns, LabelRows, Request
from .spelling import Spellings, match_label
from .summaries import add_by_key, treatment_targets
from .validation import check_arm_totals, complete_vector, treated_value

#: A block with more labels than this in a treatment or an outcome is refused at once: no spelling explains so many.
_HOPELESS_LABELS = 1000


@dataclass(frozen=True)
class RoleSummary:
    """The values that the roles take. It adds up over blocks."""

    #: For each role that holds labels, the number of rows with each.
    labels: dict[str, Counter[Label]]
    #: For each role that holds numbers, its lowest and highest.
    extremes: dict[str, Extremes]
    #: The total weight of each of the treatment's labels.
    arm_weights: dict[Label, float]

    @classmethod
    def of(cls, values: Columns, request: Request) -> RoleSummary:
        """Summarise one block, after the checks that need no other."""
        treatment = Labelled.read(values["treatment"], request.name("treatment"))
        weights = request.weights(values)
        labelled = {"treatment": treatment, **request.labels(values)}
        for role, column in labelled.items():
            if len(column.labels) > _HOPELESS_LABELS:
                request.check_labels(role, sort_labels(column.labels, request.name(role)))

        amounts = request.amounts(values)
        if request.sample_weight is not None:
            amounts["sample_weight"] = weights
        if request.groups is not None:
            groups = complete_vector(values["groups"], request.name("groups"))
            if groups.dtype.kind in "biuf":
                amounts["groups"] = groups
            else:
                labelled["groups"] = Labelled.of(groups, request.name("groups"))

        return cls(
            labels={role: column.totals() for role, column in labelled.items()},
            extremes={role: Extremes.of(numbers) for role, numbers in amounts.items()},
            arm_weights=dict(treatment.totals(weights)),
        )

    def __add__(self, other: RoleSummary) -> RoleSummary:
        return RoleSummary(
            labels=add_by_key(self.labels, other.labels),
            extremes=add_by_key(self.extremes, other.extremes),
            arm_weights=add_by_key(self.arm_weights, other.arm_weights),
        )


@dataclass(frozen=True)
class RoleCoding:
    """What all blocks must agree on."""

    #: With its labels spelled as the table spells them.
    request: Request
    #: The treatment's labels, sorted. Of two arms, the treated one is the second.
    arms: list[Label]
    total_weight: float
    spellings: dict[str, Spellings]
    warnings: list[Warning]

    @classmethod
    def of(cls, summary: RoleSummary, request: Request) -> RoleCoding:
        """Check the `summary` of a whole table, and return how its blocks are read."""
        spellings = {}
        rows = {}
        for role, as_spelled in summary.labels.items():
            variants = Spellings.of(as_spelled)
            spellings[role] = Spellings() if request.tells_apart(role, variants) else variants
            rows[role] = _unified(as_spelled, spellings[role])
            if role != "groups":
                request.check_labels(role, sort_labels(rows[role], request.name(role)))
        arm_weights = _unified(summary.arm_weights, spellings["treatment"])
        arms = _order_arms(arm_weights, request)
        settled = request.settled(rows)

        found = []
        for role, variants in spellings.items():
            found += variants.warnings(request.name(role))
        found += settled.label_warnings(rows)
        found += settled.blank_warnings(_rows_by_outcome(rows, summary), sum(rows["treatment"].values()))
        for role, extremes in summary.extremes.items():
            if role != "groups":
                found += code_warnings({request.name(role): extremes}, request.remedy_for_codes(role))
        if request.groups is not None:
            found += _check_clusters(rows.get("groups"), summary.extremes.get("groups"), request.name("groups"))
        return cls(settled, arms, sum(arm_weights.values()), spellings, found)

    def labelled(self, values: Columns, role: str) -> Labelled:
        """Return one block's labels in a role, sorted, with one spelling of each."""
        name = self.request.name(role)
        column = Labelled.read(values[role], name)
        return column.unified(self.spellings.get(role, Spellings()), name)

    def fields(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return one block's treatment, weights and any outcome, as the fields of a `Design` or a `Study`."""
        arm_numbers = {arm: number for number, arm in enumerate(self.arms)}
        fields = {
            "t": self.labelled(values, "treatment").recoded(arm_numbers),
            "w": self.request.weights(values),
        }
        if "outcome" in values:
            fields |= self.request.outcome(values, self.spellings)
        return fields

    def targets(self, fields: Mapping[str, Any]) -> list[np.ndarray]:
        """Return what the order of a covariate's levels might predict, given one block's `fields`."""
        targets = treatment_targets(fields["t"], len(self.arms))
        return [*targets, fields["y"]] if "y" in fields else targets


def _unified(totals: Mapping[Label, float], spellings: Spellings) -> Mapping[Label, float]:
    """Return the totals with those of each stray spelling added to its label's."""
    if not spellings.preferred:
        return totals
    unified: dict[Label, float] = {}
    for spelled, total in totals.items():
        label = spellings.unify(spelled)
        unified[label] = unified.get(label, 0) + total
    return unified


def _rows_by_outcome(rows: LabelRows, summary: RoleSummary) -> list[float]:
    """Return the number of rows with each observed outcome. Of many numbers, only the extreme ones are listed."""
    if "outcome" in summary.extremes:
        return summary.extremes["outcome"].counts.tolist()
    return list(rows.get("outcome", {}).values())


def _order_arms(weights: Mapping[Label, float], request: Request) -> list[Label]:
    name = request.name("treatment")
    arms = sort_labels(weights, name)
    if request.many_arms:
        return arms
    treated = treated_value(arms, match_label(request.treated, arms), name)
    arms.sort(key=lambda label: label == treated)
    check_arm_totals(weights[arms[0]], weights[arms[1]], request.name("sample_weight"))
    return arms


def _check_clusters(rows: Mapping[Label, float] | None, numbers: Extremes | None, name: str) -> list[Warning]:
    """Require two clusters, and return a warning of any whose label looks like a missing value."""
    if rows is not None:
        check_group_count(len(rows) + (numbers is not None), name)
        return unknown_clusters(missing_labels(rows), name)
    assert numbers is not None
    check_group_count(len(numbers.values), name)
    return unknown_clusters(numbers.labels_that_are_codes(), name)
