"""The checks of a finished analysis. Each returns the warnings that it finds."""

from __future__ import annotations

from .overlap import POOR_OVERLAP_SHARE
from .tables import Diagnostics

#: One row is too heavy if it holds over this share of its arm's weight, and over so many times an equal share.
_HEAVY_SHARE, _HEAVY_FACTOR = 0.2, 20


class OverlapWarning(UserWarning):
    """The arms differ too much for the estimate and its interval to be trusted."""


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
