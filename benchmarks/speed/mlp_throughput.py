"""Training time of the paper's network (three hidden layers of 100) under three losses, taking turns."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch

import gbm_tailored as gt
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show, take_turns
from benchmarks.speed.probes import make_data
from gbm_tailored.torch import _losses_on_device, tailored_loss

BATCH = 2048
RULE = gt.get_rule("mse")


def autograd_loss(z: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
    """The same loss with autograd running through the root finder, as in the paper's naive variant."""
    return _losses_on_device(RULE, z, t, None)[0].mean()


def _trainer(loss: Callable[..., Any], X: torch.Tensor, t: torch.Tensor) -> Callable[[], None]:
    torch.manual_seed(0)
    hidden = [layer for _ in range(3) for layer in (torch.nn.Linear(100, 100), torch.nn.ReLU())]
    network = torch.nn.Sequential(*hidden, torch.nn.Linear(100, 1))
    optimiser, batches = torch.optim.Adam(network.parameters()), itertools.cycle(torch.randperm(len(t)).split(BATCH))

    def step() -> None:
        rows = next(batches)
        optimiser.zero_grad()
        loss(network(X[rows])[:, 0], t[rows]).backward()
        optimiser.step()

    step()
    return step


def time_training(rows: int, epochs: int, repeat: int) -> Records:
    X, t = map(torch.from_numpy, make_data(rows))
    losses = {
        "built-in log-loss": torch.nn.functional.binary_cross_entropy_with_logits,
        "ours, analytic backward": tailored_loss,
        "ours, autograd": autograd_loss,
    }
    seconds = take_turns({name: _trainer(loss, X, t) for name, loss in losses.items()}, epochs * rows // BATCH, repeat)
    native = sum(seconds["built-in log-loss"])
    return [{"arm": name, "seconds": sum(times), "ratio": sum(times) / native} for name, times in seconds.items()]


def main() -> None:
    options = make_parser(__doc__).parse_args()
    rows, epochs, repeats = (20_000, 1, 1) if options.quick else (1_000_000, 2, 3)
    jobs = [{"rows": rows, "epochs": epochs, "repeat": k} for k in range(repeats)]
    groups = run_jobs(time_training, jobs, options.out / "mlp_throughput.jsonl").groupby("arm", sort=False)
    table = groups[["seconds", "ratio"]].median().assign(lowest=groups.ratio.min(), highest=groups.ratio.max())
    show(f"MLP training, {rows:,} rows, {epochs} epochs, {repeats} runs", table)


if __name__ == "__main__":
    main()
