"""What the objectives for the two boosters share."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..inputs.arms import count_arms
from ..rules import Rule, get_rule
from ..support.alerts import RawMarginWarning
from .metrics import unpack
from .settings import Recipe, default_rounds, make_recipe


class Objective:
    """What the two adapters share. No call keeps data, so one instance can serve many fits at once."""

    def __init__(self, rule: str | Rule = "mse") -> None:
        self.rule = get_rule(rule)
        self._warned = False

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian, for (margins, dataset) or (labels, margins, sample_weight)."""
        t, z, w = unpack(first, second, sample_weight)
        derivatives = self.rule.derivatives(t, z, w)
        # Equal margins mark the first round of a new fit.
        if z is second and len(z) and (not self._warned or (z[0] == z[-1] and np.ptp(z) == 0)):
            self._warned = True
            warnings.warn(
                f"With {self!r}, the stock predict_proba and predict do not give propensity scores: they "
                "return raw margins or their sigmoid. Call objective.predict(model, X), or use "
                "TailoredXGBClassifier or TailoredLGBMClassifier.",
                RawMarginWarning,
                stacklevel=2,
            )
        return derivatives

    def start(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the raw margin of the base rate, the best constant model."""
        return float(self.rule.link(count_arms(t, sample_weight).rate))

    def params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return booster parameters for the 0/1 treatment `t`, meant for the number of `rounds`.

        Stock penalties assume log-loss, whose Hessian is 12 to 20,000 times larger than that of "mse". These
        are scaled to the Hessian at the base rate. `t` and `sample_weight` may be Dask collections.
        """
        return self._params(make_recipe(self.rule, count_arms(t, sample_weight)))

    def rounds(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> int:
        """Return the number of boosting rounds that goes with `params`."""
        return default_rounds(count_arms(t, sample_weight))

    def predict(self, booster: Any, X: Any, **predict_args: Any) -> np.ndarray:
        """Return propensity scores from a booster, or from a fitted stock scikit-learn wrapper.

        `predict_args` go to the booster's own ``predict``, as ``iteration_range`` or ``num_iteration`` do.
        """
        if hasattr(booster, "rule_"):
            raise ValueError(f"booster is a {type(booster).__name__}; call its own predict_proba")
        return self.rule.inverse_link(self._margins(booster, X, predict_args))

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        raise NotImplementedError

    def _margins(self, booster: Any, X: Any, predict_args: dict[str, Any]) -> np.ndarray:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rule={self.rule.name!r})"


def require_model(booster: Any, library: str, *classes: str) -> None:
    module = sys.modules.get(library)
    if module is None or not isinstance(booster, tuple(getattr(module, name) for name in classes)):
        raise ValueError(f"booster must be a fitted {library} model, got {type(booster).__name__}")
