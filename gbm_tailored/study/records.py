"""One record for each stage of a study, with just what exists by then. Each holds one block of validated rows."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from ..inputs.covariates import Covariates

Record = TypeVar("Record", bound="Assignment")


@dataclass(frozen=True, kw_only=True, eq=False)
class Assignment:
    """The 0/1 treatment `t`, the sample weights `w`, and any cluster labels, as integers."""

    t: np.ndarray
    w: np.ndarray
    groups: np.ndarray | None = None
    #: The position of the block's first row in the whole table.
    offset: int = 0

    def parts(self) -> dict[str, Any]:
        """Return the fields, from which a later stage's record is built."""
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def take(self: Record, rows: np.ndarray) -> Record:
        """Return the rows at these positions."""
        per_row = {name: part for name, part in self.parts().items() if isinstance(part, (np.ndarray, Covariates))}
        return replace(self, **{name: part.take(rows) for name, part in per_row.items()})  # type: ignore[arg-type]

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
    """All that was observed."""

    y: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Scored(Assignment):
    """Rows with propensity scores `p`, and so with weights."""

    p: np.ndarray

    def target(self, estimand: str) -> np.ndarray:
        """Return each row's weight in the population that the estimand averages over."""
        return self.w * (1 if estimand == "ate" else self.t if estimand == "att" else 1 - self.t)

    def arm_weights(self, estimand: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights that carry the controls, and the treated, over to that population."""
        tilt = self.w * (1 if estimand == "ate" else self.p if estimand == "att" else 1 - self.p)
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


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedStudy(PredictedOutcomes, ScoredDesign, Study):
    """The study with its out-of-fold predictions."""
