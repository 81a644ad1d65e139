"""What a call says about its table: which column has which role, and how each is to be read."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..types import ColumnOrName, Label
from ..warnings import DataWarning
from .columns import as_frame
from .labels import Labelled, sort_labels
from .missing_codes import missing_labels
from .roles import Roles, describe_role
from .spelling import Spellings, match_label
from .validation import (
    as_floats,
    as_vector,
    check_counts,
    check_finite,
    check_weight_kind,
    check_weights,
    describe_missing,
    format_values,
    holds_text,
    missing_mask,
    refuse_rows,
    treated_value,
)

#: One block's columns, by role.
Columns: TypeAlias = Mapping[str, ArrayLike]
#: For each role that holds labels, the number of rows with each label in the whole table.
LabelRows: TypeAlias = Mapping[str, Mapping[Label, float]]
#: Validates scores, and names them in its errors.
ScoreCheck: TypeAlias = Callable[[ArrayLike, str], np.ndarray]

#: Each arm costs a whole analysis, and more values than this are probably a dose.
MAX_ARMS = 50
#: The known scores of all arms must add up to 1 within this, which allows for rounding such as 0.33.
_SUM_TOLERANCE = 0.021
_WEIGH_OR_DROP = 'drop those rows, or model who is observed with missing_outcome="weight"'
_FILL_BLANKS = (
    'a blank may mean "no", as for a box that was not ticked. If so, fill the blanks with the other value, as by '
    'fillna("No"), fillna(0) or fillna(False)'
)


def _is_constant(value: object) -> bool:
    return isinstance(value, (float, np.floating))


@dataclass(frozen=True)
class Request:
    """Each role is a column's name or an array. A subclass may add roles, and read the outcome in its own way.

    A method that takes `values` reads one block. A check of which values a column has must see them all, so it belongs
    in `check_labels` or `settled`, which are given those of the whole table.
    """

    treatment: ColumnOrName
    #: Holds "outcome", unless the call has none, and any further roles that go with it.
    outcomes: Mapping[str, ColumnOrName] = field(default_factory=dict)
    covariates: Any = None
    treated: Label = None
    event: Any = None
    sample_weight: ColumnOrName | None = None
    weight_kind: str | None = None
    groups: ColumnOrName | None = None
    propensity: Any = None
    missing_outcome: str = "error"
    many_arms: bool = False

    def __post_init__(self) -> None:
        check_weight_kind(self.weight_kind, self.sample_weight)

    @property
    def has_counts(self) -> bool:
        return self.weight_kind == "count"

    # The roles and their names

    def columns(self) -> dict[str, Any]:
        """Return the roles that have a value for each row."""
        columns = {"treatment": self.treatment, **self.outcomes}
        optional = {"sample_weight": self.sample_weight, "groups": self.groups, **self._scores_by_role()}
        for role, value in optional.items():
            if value is not None and not _is_constant(value):
                columns[role] = value
        return columns

    def name(self, role: str) -> str:
        """Name a role for a message."""
        return describe_role(role, self.columns().get(role))

    def roles(self) -> Roles:
        """Return the words for the study's parts."""
        named = {
            "treatment": self.treatment,
            "outcome": self.outcomes.get("outcome"),
            "sample_weight": self.sample_weight,
            "groups": self.groups,
            "propensity": self.propensity,
        }
        return Roles.named(named, self.treated, self.event, self.weight_kind)

    # What one block adds to the summary

    def labels(self, values: Columns) -> dict[str, Labelled]:
        """Return the roles, besides the treatment and the clusters, that hold labels."""
        if self.event is None or "outcome" not in values:
            return {}
        present, _ = self._present_outcomes(values)
        return {"outcome": Labelled.of(present, self.name("outcome"))}

    def amounts(self, values: Columns) -> dict[str, np.ndarray]:
        """Return the roles, besides the weights, in which a number may stand for a missing value."""
        if self.event is not None or "outcome" not in values:
            return {}
        present, _ = self._present_outcomes(values)
        return {"outcome": self._as_numbers(present)}

    def remedy_for_codes(self, role: str) -> str:
        """Say what to do about missing values in a role."""
        if role == "outcome":
            return 'drop those rows, or replace the codes with NaN and pass missing_outcome="weight"'
        return "drop those rows, or give them their true values"

    # What is decided from the whole table

    def check_labels(self, role: str, labels: list[Label]) -> None:
        """Refuse a role that has too many sorted `labels`."""
        name = self.name(role)
        found = f"{len(labels)}: {format_values(labels)}"
        if role == "outcome" and len(labels) > 2:
            raise ValueError(
                f"event={self.event!r} needs an outcome of two values, but {name} has {found}; "
                "recode it, or compare it with the event yourself"
            )
        if role == "treatment" and self.many_arms and len(labels) > MAX_ARMS:
            raise ValueError(f"{name} must have from 2 to {MAX_ARMS} values, but has {found}")
        if role == "treatment" and not self.many_arms and len(labels) > 2:
            treated_value(labels, None, name)

    def tells_apart(self, role: str, spellings: Spellings) -> bool:
        """Say if the call itself gives different meanings to labels of a role that `spellings` would make one."""
        if role != "treatment" or not self.many_arms or self.propensity is None:
            return False
        named = list(self._scores_by_arm() or ())
        return len(set(map(spellings.unify, named))) < len(named)

    def settled(self, rows: LabelRows) -> Request:
        """Return the request with each label that it names spelled as the table spells it, after checking them."""
        if "outcome" not in rows:
            return self
        name = self.name("outcome")
        labels = sort_labels(rows["outcome"], name)
        event = match_label(self.event, labels)
        if len(labels) == 2 and event not in labels:
            raise ValueError(f"event={self.event!r} is not one of the values of {name}: {format_values(labels)}")
        return replace(self, event=event)

    def label_warnings(self, rows: LabelRows) -> list[Warning]:
        """Return warnings of labels that look like missing values, but are read as real ones."""
        arms = rows["treatment"]
        unknown = missing_labels(arms) if len(arms) > 2 else []
        if not unknown:
            return []
        message = (
            f"{self.name('treatment')} has labels that look like missing values: {format_values(unknown)}. Each counts "
            "as an arm. If the treatment of those rows is unknown, drop them."
        )
        return [DataWarning(message)]

    def blank_warnings(self, rows_by_outcome: Collection[float], all_rows: float) -> list[Warning]:
        """Return a warning if the observed outcomes have one value, and the other rows have none."""
        if self.missing_outcome != "weight" or len(rows_by_outcome) != 1 or sum(rows_by_outcome) == all_rows:
            return []
        message = f"{self.name('outcome')} has one value wherever it is not missing, so it can show no effect."
        return [DataWarning(f"{message} But {_FILL_BLANKS}.")]

    # Reading one block

    def weights(self, values: Columns) -> np.ndarray:
        """Return a new vector of the block's weights."""
        if self.sample_weight is None:
            return np.ones(len(as_vector(values["treatment"], self.name("treatment"))))
        check = check_counts if self.has_counts else check_weights
        return check(values["sample_weight"], self.name("sample_weight")).copy()

    def outcome(self, values: Columns, spellings: Mapping[str, Spellings]) -> dict[str, Any]:
        """Return the fields that a `Study` adds to a `Design`. A missing outcome is 0."""
        present, observed = self._present_outcomes(values)
        name = self.name("outcome")
        y = np.zeros(len(observed))
        if self.event is None:
            y[observed] = self._as_numbers(present)
        else:
            labelled = Labelled.of(present, name).unified(spellings["outcome"], name)
            y[observed] = np.array([label == self.event for label in labelled.labels])[labelled.codes]
        may_be_missing = self.missing_outcome == "weight"
        return {"y": check_finite(y, name), "observed": observed if may_be_missing else None}

    def _present_outcomes(self, values: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return the outcomes that are not missing, and the mask of their rows."""
        name = self.name("outcome")
        outcomes = as_vector(values["outcome"], name)
        missing = missing_mask(outcomes)
        present = outcomes[~missing]
        if self.missing_outcome != "weight" and missing.any():
            remedy = _WEIGH_OR_DROP
            if (present == present[:1]).all():
                remedy = f"these rows show no second value, so {_FILL_BLANKS}. Otherwise {remedy}"
            refuse_rows(missing, name, describe_missing(values["outcome"]), remedy)
        return present, ~missing

    def _as_numbers(self, outcomes: np.ndarray) -> np.ndarray:
        name = self.name("outcome")
        if holds_text(outcomes):
            examples = sorted(Labelled.of(outcomes, name).labels, key=repr)
            raise ValueError(
                f"{name} holds text ({format_values(examples, 3)}); convert it to numbers, "
                "or pass event= to say which of two values is the event"
            )
        return as_floats(outcomes, name)

    # Known scores

    def _scores_by_arm(self) -> Mapping[Label, Any] | None:
        """Return the scores of many arms by their labels, or None if they are a matrix's columns in sorted order."""
        frame = as_frame(self.propensity)
        if frame is not None:
            return {series.name: series.to_native() for series in frame.iter_columns()}
        return self.propensity if isinstance(self.propensity, Mapping) else None

    def _scores_by_role(self) -> dict[str, Any]:
        if self.propensity is None:
            return {}
        if not self.many_arms:
            return {"propensity": self.propensity}
        by_arm = self._scores_by_arm()
        if by_arm is not None:
            return {f"propensity of {str(label)!r}": scores for label, scores in by_arm.items()}
        if np.ndim(self.propensity) != 2:
            raise ValueError("propensity must give each arm's scores: as a dict by arm, or a column for each arm")
        columns = np.asarray(self.propensity).T
        return {f"propensity, column {k}": scores for k, scores in enumerate(columns)}

    def scores(self, values: Columns, arms: list[Label], check: ScoreCheck) -> np.ndarray:
        """Return the known scores, after `check`: a vector or, with many arms, a column for each of `arms`."""
        rows = len(as_vector(values["treatment"], self.name("treatment")))
        columns = []
        for role, given in self._scores_by_role().items():
            scores = np.full(rows, given) if _is_constant(given) else values[role]
            columns.append(check(scores, self.name(role)).copy())
        if not self.many_arms:
            return columns[0]

        matrix = np.column_stack([columns[k] for k in self._score_columns(arms, len(columns))])
        is_off = np.abs(matrix.sum(axis=1) - 1) > _SUM_TOLERANCE
        refuse_rows(is_off, "propensity", "rows whose scores do not add up to 1")
        return matrix

    def _score_columns(self, arms: list[Label], count: int) -> list[int]:
        """Return the position of each arm's scores among the `count` that were given."""
        by_arm = self._scores_by_arm()
        if by_arm is None:
            positions = list(range(count))
        else:
            given = [str(label) for label in by_arm]
            wanted = [match_label(str(arm), given) for arm in arms]
            positions = [given.index(label) for label in wanted if label in given]
        if not len(set(positions)) == count == len(arms):
            raise ValueError(f"propensity must hold scores for exactly these arms: {format_values(arms, 12)}")
        return positions
