"""One record for each stage of a study, with just what exists by then. Each holds one block of validated rows."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..inputs.covariates import Covariates
from ..inputs.labels import check_groups, check_treatment
from ..inputs.missing_codes import warn_of_codes
from ..inputs.validation import (
    ESTIMANDS,
    check_aligned,
    check_arm_weights,
    check_choice,
    check_counts,
    check_scores_for,
    check_vector,
    check_weight_kind,
)
from ..types import Label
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
    #: Where the weights are counts (see counts.py): the row of the user's block that each row here is a piece of.
    source: np.ndarray | None = None
    #: How many rows each such piece stands for, unless that is always 1.
    count: np.ndarray | None = None

    def parts(self) -> dict[str, Any]:
        """Return the fields, from which a later stage's record is built."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self: Record, rows: np.ndarray) -> Record:
        """Return the rows at these positions."""
        taken: dict[str, Any] = {}
        for name, part in self.parts().items():
            if isinstance(part, (np.ndarray, Covariates)):
                taken[name] = part.take(rows)
        return replace(self, **taken)

    def multiplicity(self) -> np.ndarray:
        """Return the number of rows that each row stands for."""
        if self.count is not None:
            return self.count
        if self.source is not None:
            return np.sign(self.w)
        return np.ones(len(self.t))

    def sizes(self) -> np.ndarray:
        """Return the `multiplicity` of the rows that have a weight, and 0 for the others."""
        return self.multiplicity() * (self.w > 0)

    def arm_totals(self) -> np.ndarray:
        """Return the sample weight of the controls, and of the treated."""
        return np.bincount(self.t, self.w, 2).astype(float)

    def __sizeof__(self) -> int:
        """Return the bytes in the block's arrays, which tell Dask how costly it is to move."""
        size = 0
        for part in self.parts().values():
            array = part.values if isinstance(part, Covariates) else part
            size += getattr(array, "nbytes", 0)
        return size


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
        if self.observed is None:
            return self
        return replace(self, w=self.w * self.observed)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scored(Assignment):
    """Rows with propensity scores `p`, and so with weights."""

    p: np.ndarray
    #: Where outcomes are missing: 0 for such a row, and otherwise 1 over the chance of being observed.
    response_weight: np.ndarray | None = None
    #: After recalibration: `p`, but under a looser bound in the rows whose weight the bound has cut.
    loose_p: np.ndarray | None = None
    #: Under poor overlap: how uncertain the row's outcome is without treatment, and with it (see extrapolation.py).
    doubt0: np.ndarray | None = None
    doubt1: np.ndarray | None = None

    def loosened(self: ScoredRows) -> ScoredRows:
        """Return the rows from which standard errors come. A bound trades variance for a bias, which they must show."""
        if self.loose_p is None:
            return self
        return replace(self, p=self.loose_p, loose_p=None)

    def tilt(self, estimand: str) -> np.ndarray:
        """Return the density of the estimand's population, relative to that of all rows."""
        if estimand == "att":
            return self.p.copy()
        if estimand == "atc":
            return 1 - self.p
        if estimand == "ato":
            return self.p * (1 - self.p)
        return np.ones(len(self.p))

    def target(self, estimand: str) -> np.ndarray:
        """Return each row's weight in that population. Given the covariates, its mean is the `tilt`."""
        if estimand == "att":
            return self.w * self.t
        if estimand == "atc":
            return self.w * (1 - self.t)
        if estimand == "ato":
            return self.w * (self.t - self.p) ** 2
        return self.w.copy()

    def arm_weights(self, estimand: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights that carry the controls, and the treated, over to that population."""
        tilted = self.w * self.tilt(estimand)
        if self.response_weight is not None:
            tilted = tilted * self.response_weight
        control = (1 - self.t) * tilted / (1 - self.p)
        treated = self.t * tilted / self.p
        return control, treated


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
        """Return each outcome less its prediction in the row's own arm."""
        return self.y - np.where(self.t, self.mu1, self.mu0)


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedStudy(PredictedOutcomes, ScoredDesign, Study):
    """The study with its out-of-fold predictions."""


def concatenate_blocks(blocks: list[Record]) -> Record:
    """Return the rows of several blocks as one."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    joined = {}
    for name in first.parts():
        joined[name] = _concatenate_field([getattr(block, name) for block in blocks])
    return replace(first, **joined)


def _concatenate_field(parts: list[Any]) -> Any:
    """Join one field of several blocks. A field that has no value for each row is taken from the first."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, Covariates):
        stack: Any = sparse.vstack if first.schema.sparse else np.vstack
        return Covariates(stack([data.values for data in parts]), first.schema)
    return first


def sample_rows(rows: Record, chances: np.ndarray | float) -> Record:
    """Return each row with its chance, or with one chance for all. A block always gives the same sample."""
    draws = np.random.default_rng(rows.offset).random(len(rows.t))
    return rows.take(np.flatnonzero(draws < chances))


def read_arrays(
    t: ArrayLike,
    p: ArrayLike,
    estimand: str,
    sample_weight: ArrayLike | None,
    groups: ArrayLike | None,
    treated: Label,
    weight_kind: str | None = None,
    **vectors: ArrayLike,
) -> Blocks[Any]:
    """Validate the arrays of a public function, and return them as one block.

    `vectors` holds y, mu0 and mu1, where the function takes them. They decide which record the block is.
    """
    check_choice(estimand, ESTIMANDS, "estimand")
    names = {key: "outcome y" if key == "y" else key for key in vectors}
    named = {names[key]: values for key, values in vectors.items()}
    check_aligned({"treatment t": t, **named, "p": p, "sample_weight": sample_weight, "groups": groups})

    parts: dict[str, Any] = {"t": check_treatment(t, treated)}
    for key, values in vectors.items():
        parts[key] = check_vector(values, names[key])
    parts["w"] = check_arm_weights(sample_weight, parts["t"])
    if check_weight_kind(weight_kind, sample_weight) == "count":
        parts["count"] = check_counts(parts["w"])
    parts["p"] = check_scores_for(estimand, p, "p")
    parts["groups"] = check_groups(groups)
    if "y" in parts:
        warn_of_codes(parts["y"], "outcome y")
    if sample_weight is not None:
        warn_of_codes(parts["w"], "sample_weight")

    if "mu0" in vectors:
        return Blocks(PredictedOutcomes(**parts))
    if "y" in vectors:
        return Blocks(ScoredOutcomes(**parts))
    return Blocks(Scored(**parts))
