"""From cross-fitted predictions to a result. The local and the Dask entry point share every step here."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._folds import ARM_NAMES
from ._sample import Rows, Sample
from ._validation import ESTIMANDS, check_between, check_choice, check_scores, check_vector
from .diagnostics import POOR_OVERLAP_SHARE, diagnose_sample, scarce_share
from .estimators import METHODS, Estimate, estimate, pool
from .models.boosted import BoostedClassifier
from .recalibration import CannotBalanceError, recalibrate
from .result import EffectResult
from .rules.base import BELOW_ONE


class OverlapWarning(UserWarning):
    """The arms differ too much for the estimate and its interval to be trusted."""


def default_rule(estimand: str) -> str:
    """The rules derived for the ATT and the ATC are their defaults: see docs/accuracy.md."""
    return estimand if estimand in ("att", "atc") else "mse"


def describe_scores(model: Any) -> str:
    return "known" if model is None else " ".join(repr(model).split())


@dataclass(frozen=True)
class Options:
    estimand: str
    recalibrate: bool
    clip: float | None = None
    trim: float | None = None

    @classmethod
    def checked(cls, estimand: str, recalibrate: Any, clip: Any, trim: Any, model: Any) -> Options:
        check_choice(estimand, ESTIMANDS, "estimand")
        check_choice(recalibrate, ("auto", True, False), "recalibrate")
        if clip is not None and trim is not None:
            raise ValueError("give clip or trim, not both")
        return cls(
            estimand,
            isinstance(model, BoostedClassifier) if recalibrate == "auto" else bool(recalibrate),
            None if clip is None else check_between(clip, 1e-15, 0.5, "clip"),
            None if trim is None else check_between(trim, 1e-15, 0.5, "trim"),
        )

    @property
    def bound(self) -> float | None:
        return self.clip or self.trim

    def check_scores(self, values: Any, name: str) -> np.ndarray:
        """Validate scores. Exactly 0 and 1 pass only if they are about to be clipped or trimmed."""
        if self.bound:
            scores = check_vector(values, name)
            values = np.where(scores == 0, 1 - BELOW_ONE, np.where(scores == 1, BELOW_ONE, scores))
        return check_scores(values, name)


@dataclass(frozen=True)
class Split:
    """The analysis of one set of folds. `sample` holds the scores and weights behind `estimates`."""

    sample: Sample
    estimates: dict[str, Estimate]
    rows_beyond_bound: int
    scarce_share: float
    recalibrated: bool


def _bounded(sample: Sample, bound: float, trim: bool) -> tuple[Sample, int]:
    def beyond(rows: Rows) -> np.ndarray:
        return (rows.p < bound) | (rows.p > 1 - bound)

    def apply(rows: Rows) -> Rows:
        return replace(rows, w=rows.w * ~beyond(rows)) if trim else replace(rows, p=rows.p.clip(bound, 1 - bound))

    bounded = sample.map(apply)
    for name, left in zip(ARM_NAMES, bounded.sum(lambda rows: np.bincount(rows.t, rows.w, 2)), strict=True):
        if left == 0:
            raise ValueError(f"trim={bound} leaves no row in the {name} arm")
    return bounded, int(sample.sum(lambda rows: beyond(rows).sum()))


def analyse(raw: Sample, options: Options) -> Split:
    sample, beyond, recalibrated = raw, 0, options.recalibrate
    if recalibrated:
        try:
            sample = recalibrate(raw, options.estimand)
        except CannotBalanceError:
            recalibrated = False
    if options.bound:
        sample, beyond = _bounded(sample, options.bound, options.trim is not None)
    # Overlap is judged on the raw scores, whose order owes nothing to a row's own treatment.
    evidence = raw.combine(sample, lambda before, after: replace(before, w=after.w))
    estimates = {method: estimate(sample, method, options.estimand) for method in METHODS}
    return Split(sample, estimates, beyond, scarce_share(evidence, options.estimand), recalibrated)


def _warnings(diagnostics: Any, options: Options, splits: Sequence[Split]) -> list[str]:
    messages = []
    if diagnostics.scarce_share > POOR_OVERLAP_SHARE:
        who = {"ate": "all rows", "att": "treated rows", "atc": "control rows"}[options.estimand]
        messages.append(
            f"Poor overlap: {diagnostics.scarce_share:.0%} of {who} have hardly any counterparts in the other "
            "arm. The estimate rests on extrapolation, and its interval may be too narrow. Consider another "
            "estimand or a narrower population."
        )
    if options.recalibrate and not all(split.recalibrated for split in splits):
        messages.append("Poor overlap: no weights balance the predicted outcomes, so the scores were not recalibrated.")
    sizes = diagnostics.effective_size
    for arm, rows, share in zip(sizes["arm"], sizes["rows"], sizes["largest_share"], strict=True):
        if share > max(0.2, 20 / rows):
            messages.append(f"Poor overlap: one row holds {share:.0%} of the {arm} arm's weight.")
    return messages


def conclude(
    splits: Sequence[Split], shown: Sample, options: Options, labels: list[str], **fields: Any
) -> EffectResult:
    """Pool the splits, diagnose the sample `shown`, and warn. `fields` go to the result as they are."""
    scarce = float(np.mean([split.scarce_share for split in splits]))
    diagnostics = diagnose_sample(shown, options.estimand, labels, scarce)
    messages = _warnings(diagnostics, options, splits)
    for message in messages:
        warnings.warn(message, OverlapWarning, stacklevel=3)
    beyond = max(split.rows_beyond_bound for split in splits)
    n_control, n_treated = shown.sum(lambda rows: np.bincount(rows.t, minlength=2)).tolist()
    fields |= {method: pool([split.estimates[method] for split in splits]) for method in METHODS}
    return EffectResult(
        estimand=options.estimand,
        diagnostics=diagnostics,
        warnings=tuple(messages),
        n_treated=n_treated,
        n_control=n_control,
        recalibrated=any(split.recalibrated for split in splits),
        repeats=len(splits),
        clip=options.clip,
        trim=options.trim,
        n_clipped=beyond if options.clip else 0,
        n_trimmed=beyond if options.trim else 0,
        **fields,
    )
