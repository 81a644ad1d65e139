"""One record for each stage of a study, with just what exists by then. Each holds one block of validated rows."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..inputs.covariates import Covariates
from ..inputs.validation import (
    ESTIMANDS,
    check_aligned,
    check_arm_weights,
    check_choice,
    check_counts,
    check_groups,
    check_scores_for,
    check_treatment,
    check_vector,
    check_weight_kind,
)
from .blocks import Blocks

Record = TypeVar("Record", bound="Assignment")
Rows = TypeVar("Rows", bound="Design")
ScoredRows = TypeVar("ScoredRows", bound="Scored")


@dataclass(frozen=True, kw_only=True, eq=False)
class Assignment:
    """The 0/1 treatment `t`, the sample weights `w`, and any cluster labels, as integers."""

    t: np.ndarray
    w: np.ndarray
    groups: np.ndarray | None = None
    #: The position of the block's first row in the whole table.
    offset: int = 0
    #: Where the weights are counts (see counts.py): the row of the user's block that each row here is a piece of,
    #: and how many rows each piece stands for, unless that is always 1.
    source: np.ndarray | None = None
    count: np.ndarray | None = None

    def parts(self) -> dict[str, Any]:
        """Return the fields, from which a later stage's record is built."""
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def take(self: Record, rows: np.ndarray) -> Record:
        """Return the rows at these positions."""
        per_row = {name: part for name, part in self.parts().items() if isinstance(part, (np.ndarray, Covariates))}
        return replace(self, **{name: part.take(rows) for name, part in per_row.items()})  # type: ignore[arg-type]

    def multiplicity(self) -> np.ndarray:
        """Return the number of rows that each row stands for."""
        if self.count is not None:
            return self.count
        return np.ones(len(self.t)) if self.source is None else np.sign(self.w)

    def sizes(self) -> np.ndarray:
        """Return the `multiplicity` of the rows that have a weight, and 0 for the others."""
        return self.multiplicity() * (self.w > 0)

    def arm_totals(self) -> np.ndarray:
        """Return the sample weight of the controls, and of the treated."""
        return np.bincount(self.t, self.w, 2).astype(float)

    def __sizeof__(self) -> int:
        """Tell Dask how costly the block is to move."""
        return sum(getattr(getattr(part, "values", part), "nbytes", 0) for part in self.parts().values())


@dataclass(frozen=True, kw_only=True, eq=False)
class Design(Assignment):
    """What is known before any outcome is seen."""

    X: Covariates


@dataclass(frozen=True, kw_only=True, eq=False)
class Study(Design):
    """All that was observed. Where `observed` is given and false, the outcome is missing, and `y` holds 0."""

    y: np.ndarray
    observed: np.ndarray | None = None
    #: Where `y` is a time: 0 if it is censored, 1 for the event, and 2 for a competing event.
    status: np.ndarray | None = None

    def with_outcome(self) -> Study:
        """Return the study in which a row without an outcome has no weight."""
        return self if self.observed is None else replace(self, w=self.w * self.observed)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scored(Assignment):
    """Rows with propensity scores `p`, and so with weights."""

    p: np.ndarray
    #: Where outcomes are missing: 0 for such a row, and otherwise 1 over the chance of being observed.
    response_weight: np.ndarray | None = None
    #: After recalibration: `p`, but under a looser bound in the rows whose weight the bound has cut.
    loose_p: np.ndarray | None = None

    def loosened(self: ScoredRows) -> ScoredRows:
        """Return the rows from which standard errors come. A bound trades variance for a bias, which they must show."""
        return self if self.loose_p is None else replace(self, p=self.loose_p, loose_p=None)

    def tilt(self, estimand: str) -> np.ndarray:
        """Return the density of the estimand's population, relative to that of all rows."""
        from_treated, from_controls = estimand in ("att", "ato"), estimand in ("atc", "ato")
        return (self.p if from_treated else np.ones(len(self.p))) * (1 - self.p if from_controls else 1)

    def target(self, estimand: str) -> np.ndarray:
        """Return each row's weight in that population. Given the covariates, its mean is the `tilt`."""
        if estimand == "ato":
            return self.w * (self.t - self.p) ** 2
        return self.w * (1 if estimand == "ate" else self.t if estimand == "att" else 1 - self.t)

    def arm_weights(self, estimand: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights that carry the controls, and the treated, over to that population."""
        tilt = self.w * self.tilt(estimand) * (1 if self.response_weight is None else self.response_weight)
        return (1 - self.t) * tilt / (1 - self.p), self.t * tilt / self.p


@dataclass(frozen=True, kw_only=True, eq=False)
class ScoredDesign(Scored, Design):
    """What diagnostics need."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ScoredOutcomes(Scored):
    """What IPW and Hajek need."""

    y: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class PredictedOutcomes(ScoredOutcomes):
    """What AIPW needs: also the predicted outcomes without and with treatment."""

    mu0: np.ndarray
    mu1: np.ndarray
    #: Each row's subgroup, as 0, 1, ..., where effects are wanted for subgroups.
    subgroup: np.ndarray | None = None

    def residuals(self) -> np.ndarray:
        return self.y - np.where(self.t, self.mu1, self.mu0)


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedStudy(PredictedOutcomes, ScoredDesign, Study):
    """The study with its out-of-fold predictions."""


def concatenate_blocks(parts: list[Record]) -> Record:
    """Return the rows of several blocks as one."""

    def joined(values: list[Any]) -> Any:
        if isinstance(values[0], Covariates):
            stack: Any = sparse.vstack if values[0].schema.sparse else np.vstack
            return Covariates(stack([data.values for data in values]), values[0].schema)
        return np.concatenate(values) if isinstance(values[0], np.ndarray) else values[0]

    if len(parts) == 1:
        return parts[0]
    return replace(parts[0], **{name: joined([getattr(part, name) for part in parts]) for name in parts[0].parts()})


def read_arrays(
    t: ArrayLike,
    p: ArrayLike,
    estimand: str,
    sample_weight: Any,
    groups: Any,
    treated: Any,
    weight_kind: str | None = None,
    **vectors: Any,
) -> Blocks[Any]:
    """Validate the arrays of a public function. `vectors` holds y, mu0 and mu1, where it takes them."""
    check_choice(estimand, ESTIMANDS, "estimand")
    names = {key: "outcome y" if key == "y" else key for key in vectors}
    named = {names[key]: values for key, values in vectors.items()}
    check_aligned({"treatment t": t, **named, "p": p, "sample_weight": sample_weight, "groups": groups})
    labels = check_treatment(t, treated)
    checked: dict[str, Any] = {key: check_vector(values, names[key]) for key, values in vectors.items()}
    w = check_arm_weights(sample_weight, labels)
    if check_weight_kind(weight_kind, sample_weight) == "count":
        checked["count"] = check_counts(sample_weight)
    record = PredictedOutcomes if "mu0" in vectors else ScoredOutcomes if "y" in vectors else Scored
    return Blocks(record(t=labels, p=check_scores_for(estimand, p, "p"), w=w, groups=check_groups(groups), **checked))
