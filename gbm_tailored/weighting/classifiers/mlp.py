"""A multi-layer perceptron trained with PyTorch on a scoring rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._core.inputs.covariates import Covariates, row_blocks, to_dense
from ..._core.inputs.validation import check_between, check_count
from ..._core.rows.column_sums import impute, mean_and_scale
from ..._core.runtime import import_extra
from ..._core.types import Matrix, Seed
from ..._core.warnings import warn
from ...plugin.rules import Rule
from .base import TailoredClassifier, draw_seed

if TYPE_CHECKING:
    import onnx
    from torch import Tensor

Values = TypeVar("Values", np.ndarray, "Tensor")


def _forward(layers: Sequence[tuple[Values, Values]], x: Values) -> Values:
    """Return the one output of ReLU layers, each a weight and a bias, on arrays or on tensors."""
    *hidden, (output_weight, output_bias) = layers
    for weight, bias in hidden:
        x = (x @ weight + bias).clip(0)
    return (x @ output_weight + output_bias)[:, 0]


class _Network:
    """A network in training, with its rows. Its raw margin is ``start + unit * output``."""

    def __init__(
        self,
        rule: Rule,
        inputs: Matrix,
        standardise: Callable[[Matrix], np.ndarray],
        t: np.ndarray,
        w: np.ndarray,
        device: str,
    ) -> None:
        self.torch = import_extra("torch", "torch")
        self.rule = rule
        self.device = device
        self.standardise = standardise
        # A sparse table is made dense one batch at a time.
        self.is_dense = isinstance(inputs, np.ndarray)
        self.inputs = self._tensor(standardise(inputs)) if self.is_dense else inputs
        self.labels = self._tensor(t)
        self.weights = self._tensor(w / w.mean())

        rate = np.average(t, weights=w)
        self.start = float(rule.link(rate))
        #: The change of margin that is one logit at the base rate.
        self.unit = float(rate * (1 - rate) * rule.weight(rate))
        self.layers: list[tuple[Tensor, Tensor]] = []

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self.torch.tensor(values, dtype=self.torch.float32, device=self.device)

    def initialise(self, hidden_sizes: list[int], rng: np.random.Generator) -> list[Tensor]:
        """Draw the layers' first weights, and return all parameters."""
        parameters = []
        for fan_in, fan_out in pairwise([self.inputs.shape[1], *hidden_sizes, 1]):
            draws = rng.uniform(-1, 1, (fan_in, fan_out)) / np.sqrt(fan_in)
            weight = self._tensor(draws).requires_grad_()
            bias = self._tensor(np.zeros(fan_out)).requires_grad_()
            self.layers.append((weight, bias))
            parameters += [weight, bias]
        return parameters

    def total_loss(self, rows: np.ndarray) -> Tensor:
        """Return the weighted sum of these rows' losses."""
        from ...torch import tailored_loss

        x = self.inputs[rows]
        if not self.is_dense:
            x = self._tensor(self.standardise(x))
        z = self.start + self.unit * _forward(self.layers, x)
        return tailored_loss(z, self.labels[rows], self.weights[rows], self.rule, "sum")

    def mean_loss(self, batches: list[np.ndarray]) -> float:
        """Return the weighted mean loss of the rows in the `batches`."""
        with self.torch.no_grad():
            total = sum(float(self.total_loss(rows)) for rows in batches)
        return total / float(self.weights[np.concatenate(batches)].sum())

    def as_arrays(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return a copy of the layers in NumPy, with the last one giving raw margins."""

        def array(values: Tensor) -> np.ndarray:
            return values.detach().cpu().numpy().astype(float)

        *hidden, (weight, bias) = [(array(weight), array(bias)) for weight, bias in self.layers]
        return [*hidden, (self.unit * weight, self.start + self.unit * bias)]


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
    decision_scale : "margin" or "logit"
        What `decision_function` returns. ``CalibratedClassifierCV`` needs "logit".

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
        random_state: Seed = None,
        decision_scale: str = "margin",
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
        self.decision_scale = decision_scale

    def _fit(self, rule: Rule, data: Covariates, t: np.ndarray, w: np.ndarray) -> None:
        torch = import_extra("torch", "torch")
        hidden_sizes = self._check_settings()
        rng = np.random.default_rng(draw_seed(self.random_state))
        expanded = data.expand()
        self.means_, self.scales_ = mean_and_scale(expanded, w)

        network = _Network(rule, expanded, self._standardised, t, w, self.device)
        parameters = network.initialise(hidden_sizes, rng)
        optimiser = torch.optim.Adam(parameters, self.learning_rate, weight_decay=self.weight_decay)
        training_rows, held_out_rows = self._hold_out(t, rng)

        self.validation_loss_ = np.inf
        best_epoch = 0
        for epoch in range(1, self.max_epochs + 1):
            self.n_iter_ = epoch
            with torch.enable_grad():
                for rows in self._batches(rng.permutation(training_rows)):
                    optimiser.zero_grad()
                    loss_per_logit = network.total_loss(rows) / (len(rows) * network.unit)
                    loss_per_logit.backward()
                    optimiser.step()

            loss = network.mean_loss(self._batches(held_out_rows))
            if loss < self.validation_loss_:
                self.validation_loss_ = loss
                self.layers_ = network.as_arrays()
                best_epoch = epoch
            if epoch >= best_epoch + self.patience:
                return
        message = f"The held-out loss was still falling after max_epochs={self.max_epochs}; the data may be separable"
        warn([ConvergenceWarning(message)])

    def _check_settings(self) -> list[int]:
        """Validate the arguments, and return the hidden layers' sizes."""
        for name in ("batch_size", "max_epochs", "patience"):
            check_count(getattr(self, name), name)
        check_between(self.learning_rate, 0, np.inf, "learning_rate")
        check_between(self.validation_fraction, 0, 1, "validation_fraction")
        if self.weight_decay != 0:
            check_between(self.weight_decay, 0, np.inf, "weight_decay")
        sizes = np.ravel(self.hidden_layer_sizes).tolist()
        return [check_count(size, "hidden_layer_sizes") for size in sizes]

    def _hold_out(self, t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows to train on, and those to stop on. If an arm can spare no row, all rows do both."""
        held_out_by_arm = []
        for arm in (0, 1):
            rows = rng.permutation(np.flatnonzero(t == arm))
            held_out_by_arm.append(rows[: int(self.validation_fraction * len(rows))])
        all_rows = np.arange(len(t))
        if not all(map(len, held_out_by_arm)):
            return all_rows, all_rows
        held_out = np.concatenate(held_out_by_arm)
        return np.setdiff1d(all_rows, held_out), held_out

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, range(self.batch_size, len(rows), self.batch_size))

    def _standardised(self, expanded: Matrix) -> np.ndarray:
        complete = to_dense(impute(expanded, self.means_))
        return (complete - self.means_) / self.scales_

    def _margins(self, data: Covariates) -> np.ndarray:
        expanded = data.expand()
        margins = []
        for rows in row_blocks(*expanded.shape):
            margins.append(_forward(self.layers_, self._standardised(expanded[rows])))
        return np.concatenate(margins)

    def _export(self) -> onnx.ModelProto:
        from ...plugin.export.model import export_dense_classifier

        return export_dense_classifier(self.rule_, self.schema_, self.means_, self.scales_, self.layers_)
