"""The checks of a finished analysis. Each returns the warnings that it finds."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.alerts import BalanceWarning, OverlapWarning
from ..support.table import Table
from .overlap import POOR_OVERLAP_SHARE
from .tables import Diagnostics

#: One row is too heavy if it holds over this share of its arm's weight, and over so many times an equal share.
_HEAVY_SHARE, _HEAVY_FACTOR = 0.2, 20
#: The customary limit of a standardised mean difference.
BALANCED = 0.1
#: A message names so many covariates.
_NAMED = 5


def _unbalanced(balance: Table, limit: Any) -> str:
    """List the covariates whose standardised difference after weighting exceeds `limit`, the largest first."""
    gaps = np.nan_to_num(np.abs(balance["smd_after"]), posinf=np.inf)
    worst = [j for j in np.argsort(-gaps, kind="stable") if (gaps > limit)[j]]
    more = f" and {len(worst) - _NAMED} more" if len(worst) > _NAMED else ""
    return ", ".join(f"{balance['covariate'][j]!r} ({gaps[j]:.2f})" for j in worst[:_NAMED]) + more


def cannot_balance(balance: Table) -> list[Warning]:
    if not (names := _unbalanced(balance, BALANCED)):
        return []
    message = (
        f"No weights balance these covariates; their standardised mean differences stay at: {names}. The arms overlap "
        "too little in them, or there are too few rows for so many columns. Narrow the population, choose another "
        "estimand, or leave out the columns that are no confounders."
    )
    return [BalanceWarning(message)]


def poor_overlap(diagnostics: Diagnostics, estimand: str) -> list[Warning]:
    if diagnostics.scarce_share <= POOR_OVERLAP_SHARE:
        return []
    who = {"ate": "all rows", "att": "treated rows", "atc": "control rows"}[estimand]
    message = (
        f"Poor overlap: {diagnostics.scarce_share:.0%} of {who} have hardly any counterparts in the other "
        "arm. The estimate rests on extrapolation, and its interval may be too narrow. Consider another "
        "estimand or a narrower population."
    )
    return [OverlapWarning(message)]


def failed_recalibration(failed: bool) -> list[Warning]:
    message = "Poor overlap: no weights balance the predicted outcomes, so the scores were not recalibrated."
    return [OverlapWarning(message)] if failed else []


def heavy_rows(diagnostics: Diagnostics) -> list[Warning]:
    sizes = diagnostics.effective_size
    return [
        OverlapWarning(f"Poor overlap: one row holds {share:.0%} of the {arm} arm's weight.")
        for arm, rows, share in zip(sizes["arm"], sizes["rows"], sizes["largest_share"], strict=True)
        if share > max(_HEAVY_SHARE, _HEAVY_FACTOR / rows)
    ]
