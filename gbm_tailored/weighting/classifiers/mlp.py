"""A multi-layer perceptron trained with PyTorch on a scoring rule."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._core.inputs.covariates import Covariates, row_blocks, to_dense
from ..._core.inputs.validation import check_between, check_count
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.runtime import import_extra
from ..._core.warnings import warn
from ...plugin.rules import Rule
from .base import TailoredClassifier, draw_seed


def _forward(layers: Sequence[tuple[Any, Any]], x: Any) -> Any:
    """Run ReLU layers on arrays or on tensors."""
    for weight, bias in layers[:-1]:
        x = (x @ weight + bias).clip(0)
    return (x @ layers[-1][0] + layers[-1][1])[:, 0]


class TailoredMLPClassifier(TailoredClassifier):
    """A ReLU network trained by Adam, stopped early on the rule's held-out loss. Fitting needs PyTorch.

    Covariates are standardised and categories one-hot coded; a missing value takes its column's mean and sets
    an indicator. The network starts at the base rate, and its output is scaled so that one unit is one logit
    there. So one learning rate suits every rule.

    Parameters
    ----------
    rule : str or Rule
    hidden_layer_sizes, learning_rate, batch_size, max_epochs, weight_decay
    patience : int
        Stop after so many epochs without a lower held-out loss, and keep the best epoch.
    validation_fraction : float
        The share of each class that is held out. If that is less than one row, the training loss is used.
    device : str
        Where PyTorch trains. Prediction uses NumPy.
    random_state : int, optional

    Attributes
    ----------
    layers_ : list of (weight, bias) arrays, from standardised covariates to raw margins
    validation_loss_, n_iter_, rule_, classes_, n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        rule: str | Rule = "mse",
        *,
        hidden_layer_sizes: Sequence[int] = (64, 32),
        learning_rate: float = 0.003,
        batch_size: int = 2048,
        max_epochs: int = 500,
        patience: int = 10,
        validation_fraction: float = 0.2,
        weight_decay: float = 0.0,
        device: str = "cpu",
        random_state: Any = None,
    ) -> None:
        self.rule = rule
        self.hidden_layer_sizes = hidden_layer_sizes
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.max_epochs = max_epochs
        self.patience = patience
        self.validation_fraction = validation_fraction
        self.weight_decay = weight_decay
        self.device = device
        self.random_state = random_state

    def _check_settings(self) -> list[int]:
        for name in ("batch_size", "max_epochs", "patience"):
            check_count(getattr(self, name), name)
        check_between(self.learning_rate, 0, np.inf, "learning_rate")
        check_between(self.validation_fraction, 0, 1, "validation_fraction")
        if self.weight_decay != 0:
            check_between(self.weight_decay, 0, np.inf, "weight_decay")
        return [check_count(size, "hidden_layer_sizes") for size in np.ravel(self.hidden_layer_sizes).tolist()]

    def _standardised(self, expanded: Any) -> np.ndarray:
        return (to_dense(impute(expanded, self.means_)) - self.means_) / self.scales_

    def _hold_out(self, t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        arms = [rng.permutation(np.flatnonzero(t == arm)) for arm in (0, 1)]
        held_out = [rows[: int(self.validation_fraction * len(rows))] for rows in arms]
        everything, test = np.arange(len(t)), np.concatenate(held_out)
        return (np.setdiff1d(everything, test), test) if all(map(len, held_out)) else (everything, everything)

    def _fit(self, rule: Rule, data: Covariates, t: np.ndarray, w: np.ndarray) -> None:
        torch = import_extra("torch", "torch")
        from ...torch import tailored_loss

        hidden, rng = self._check_settings(), np.random.default_rng(draw_seed(self.random_state))
        expanded = data.expand()
        self.means_, self.scales_ = mean_and_scale(expanded, w)
        rate = np.average(t, weights=w)
        start, unit = float(rule.link(rate)), float(rate * (1 - rate) * rule.weight(rate))

        def tensor(values: np.ndarray) -> Any:
            return torch.tensor(values, dtype=torch.float32, device=self.device)

        # A sparse table is made dense one batch at a time.
        inputs = tensor(self._standardised(expanded)) if isinstance(expanded, np.ndarray) else None
        labels, weights = tensor(t), tensor(w / w.mean())

        def total_loss(rows: np.ndarray) -> Any:
            x = tensor(self._standardised(expanded[rows])) if inputs is None else inputs[rows]
            return tailored_loss(start + unit * _forward(layers, x), labels[rows], weights[rows], rule, "sum")

        def batches(rows: np.ndarray) -> list[np.ndarray]:
            return np.split(rows, range(self.batch_size, len(rows), self.batch_size))

        layers = [
            (tensor(rng.uniform(-1, 1, (a, b)) / np.sqrt(a)).requires_grad_(), tensor(np.zeros(b)).requires_grad_())
            for a, b in pairwise([expanded.shape[1], *hidden, 1])
        ]
        parameters = [values for layer in layers for values in layer]
        optimiser = torch.optim.Adam(parameters, self.learning_rate, weight_decay=self.weight_decay)
        train, test = self._hold_out(t, rng)
        self.validation_loss_, best_epoch = np.inf, 0
        for epoch in range(1, self.max_epochs + 1):
            with torch.enable_grad():
                for rows in batches(rng.permutation(train)):
                    optimiser.zero_grad()
                    (total_loss(rows) / (len(rows) * unit)).backward()
                    optimiser.step()
            with torch.no_grad():
                loss = sum(float(total_loss(rows)) for rows in batches(test)) / float(weights[test].sum())
                if loss < self.validation_loss_:
                    self.validation_loss_, best_epoch = loss, epoch
                    best = [tuple(part.detach().cpu().numpy().astype(float) for part in layer) for layer in layers]
            if epoch >= best_epoch + self.patience:
                break
        else:
            message = f"The held-out loss was still falling after max_epochs={epoch}; the data may be separable"
            warn([ConvergenceWarning(message)])
        self.n_iter_ = epoch
        self.layers_ = [*best[:-1], (unit * best[-1][0], start + unit * best[-1][1])]

    def _margins(self, data: Covariates) -> np.ndarray:
        expanded = data.expand()
        blocks = row_blocks(*expanded.shape)
        return np.concatenate([_forward(self.layers_, self._standardised(expanded[rows])) for rows in blocks])
