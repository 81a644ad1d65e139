"""What a call says about its table: which column has which role, and how each is to be read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .columns import as_frame
from .outcome import read_outcome
from .roles import Roles, describe_role
from .validation import check_counts, check_weight_kind, check_weights, format_values, refuse_rows, treated_value

#: Each arm costs a whole analysis, and more values than this are probably a dose.
MAX_ARMS = 50
#: The known scores of all arms must add up to 1 within this, which allows for rounding such as 0.33.
_SUM_TOLERANCE = 0.021


def _is_constant(value: Any) -> bool:
    return isinstance(value, (float, np.floating))


@dataclass(frozen=True)
class Request:
    """Each role is a column's name or an array. A subclass may add roles, and read the outcome in its own way."""

    treatment: Any
    #: Holds "outcome", unless the call has none, and any further roles that go with it.
    outcomes: Mapping[str, Any] = field(default_factory=dict)
    covariates: Any = None
    treated: Any = None
    event: Any = None
    sample_weight: Any = None
    weight_kind: str | None = None
    groups: Any = None
    propensity: Any = None
    missing_outcome: str = "error"
    many_arms: bool = False

    def __post_init__(self) -> None:
        check_weight_kind(self.weight_kind, self.sample_weight)

    @property
    def has_counts(self) -> bool:
        return self.weight_kind == "count"

    def _scores_by_role(self) -> dict[str, Any]:
        """With many arms, scores come by label, from a dict or a frame, or as a matrix's columns in sorted order."""
        given = self.propensity
        if given is None or not self.many_arms:
            return {} if given is None else {"propensity": given}
        if (frame := as_frame(given)) is not None:
            given = {label: frame.get_column(label).to_native() for label in frame.columns}
        if isinstance(given, Mapping):
            return {f"propensity of {str(label)!r}": scores for label, scores in given.items()}
        if np.ndim(given) != 2:
            raise ValueError("propensity must give each arm's scores: as a dict by arm, or a column for each arm")
        return {f"propensity, column {k}": scores for k, scores in enumerate(np.asarray(given).T)}

    def columns(self) -> dict[str, Any]:
        """Return the roles that have a value for each row."""
        optional = {"sample_weight": self.sample_weight, "groups": self.groups} | self._scores_by_role()
        given = {role: value for role, value in optional.items() if value is not None and not _is_constant(value)}
        return {"treatment": self.treatment, **self.outcomes, **given}

    def name(self, role: str) -> str:
        """Name a role for an error message."""
        return describe_role(role, self.columns().get(role))

    def roles(self) -> Roles:
        named = {
            "treatment": self.treatment,
            "outcome": self.outcomes.get("outcome"),
            "sample_weight": self.sample_weight,
            "groups": self.groups,
            "propensity": self.propensity,
        }
        return Roles.named(named, self.treated, self.event, self.weight_kind)

    def check_arm_count(self, labels: list[Any]) -> None:
        """Refuse a treatment with too many `labels`, which may be those of one block."""
        name = self.name("treatment")
        if self.many_arms and len(labels) > MAX_ARMS:
            raise ValueError(
                f"{name} must have from 2 to {MAX_ARMS} values, but has {len(labels)}: {format_values(labels)}"
            )
        if not self.many_arms and len(labels) > 2:
            treated_value(labels, None, name)

    def weights(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return one block's weights. `values` holds its columns, by role, here and below."""
        if self.sample_weight is None:
            return np.ones(len(values["treatment"]))
        check = check_counts if self.has_counts else check_weights
        return check(values["sample_weight"], self.name("sample_weight")).copy()

    def outcome(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields that a `Study` adds to a `Design`."""
        may_be_missing = self.missing_outcome == "weight"
        y, observed = read_outcome(values["outcome"], self.name("outcome"), self.event, may_be_missing)
        return {"y": y, "observed": observed}

    def scores(self, values: Mapping[str, Any], arms: list[Any], check: Callable[[Any, str], np.ndarray]) -> np.ndarray:
        """Return the known scores, after `check`: a vector or, with many arms, a column for each of `arms`."""
        rows, given = len(values["treatment"]), self._scores_by_role()
        scores = {
            role: check(np.full(rows, value) if _is_constant(value) else values[role], self.name(role)).copy()
            for role, value in given.items()
        }
        if not self.many_arms:
            return scores["propensity"]
        by_label = [f"propensity of {str(label)!r}" for label in arms]
        by_position = [f"propensity, column {k}" for k in range(len(arms))]
        if set(scores) not in (set(by_label), set(by_position)):
            raise ValueError(f"propensity must hold scores for exactly these arms: {format_values(arms, 12)}")
        matrix = np.column_stack([scores[role] for role in (by_label if by_label[0] in scores else by_position)])
        refuse_rows(
            np.abs(matrix.sum(axis=1) - 1) > _SUM_TOLERANCE, "propensity", "rows whose scores do not add up to 1"
        )
        return matrix
