"""The advice that warnings give, fitted to the options of the call."""

from __future__ import annotations

from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.cross_fitting.backend import Backend
from ...weighting.cross_fitting.memory import MemoryBackend
from ...weighting.diagnostics.checks import Remedies
from .options import Options


def _one_of(choices: dict[str, bool]) -> str:
    *first, last = (words for words, is_open in choices.items() if is_open)
    return f"{', '.join(first)}, or {last}" if first else last


def remedies_for(options: Options, backend: Backend, two_arms: bool = True) -> Remedies:
    """Offer only what the entry point takes, and what the call has not already done."""
    in_memory, is_ours = isinstance(backend, MemoryBackend), isinstance(options.propensity_model, BoostedClassifier)
    trim = "a larger trim" if options.trim else "a trim in place of clip" if options.clip else "a trim"
    population = {
        'estimand="ato"': two_arms and options.estimand != "ato",
        trim: two_arms and options.estimand != "ato",
        "merging arms": not two_arms,
        "a narrower population": True,
    }
    scores = {"the default scores": not is_ours, "recalibrate=True": two_arms and not options.recalibrate}
    balancing = {"scores from balance_scores": in_memory and two_arms}
    check = "Check that they are out-of-fold probabilities of treatment, from a model without class weights. "
    return Remedies(
        overlap=f"Consider {_one_of(population)}.",
        balance=f"Try {_one_of(scores | balancing | population)}.",
        calibration=f"{'' if is_ours else check}Try {_one_of(scores | population)}.",
        bias=f"{Remedies.bias[:-1]}, or compare with another outcome_model." if in_memory else Remedies.bias,
    )
