"""The paper's figures of the three links, the three divergences, and gradient norms under two links."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.preprocessing import scale

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.runner import make_parser
from benchmarks.paper.baselines import with_constant
from benchmarks.speed.numpy_objectives import paper_divergence

MSE = gt.get_rule("mse")


def links() -> Figure:
    figure, z = Figure(figsize=(5.5, 3.4), layout="constrained"), np.linspace(-60, 60, 1201)
    ax = figure.subplots()
    for name in ("log", "bias", "mse"):
        ax.plot(z, gt.get_rule(name).inverse_link(z), label=name)
    ax.set(xlabel="Raw margin z", ylabel="Probability", title="Inverse links")
    ax.legend(frameon=False)
    return figure


def divergences() -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    curves = {"task": paper_divergence, "mse rule": MSE.divergence, "log-loss (KL)": gt.get_rule("log").divergence}
    for ax, (p, top) in zip(figure.subplots(1, 2), ((0.01, 0.05), (0.4, 0.99)), strict=True):
        q = np.linspace(top / 100, top, 700)
        for (name, divergence), style in zip(curves.items(), ("-", "--", "-"), strict=True):
            ax.semilogy(q, divergence(np.array(p), q), style, label=name)
        ax.axvline(p, color="grey", linestyle=":")
        ax.set(xlabel="Prediction q", ylabel="Divergence", title=f"True probability {p}", ylim=(1e-5, None))
    ax.legend(frameon=False)
    return figure


def gradient_norms(canonical: bool, steps: int = 300, rate: float = 0.1, batch: int = 64) -> np.ndarray:
    """Run SGD on the "mse" loss of a linear model of Kang-Schafer, and return the norm of each gradient."""
    draw, rng = all_designs(None)["kang_schafer"].draw(0), np.random.default_rng(0)
    Z = with_constant(scale(draw.X))
    beta, norms = np.zeros(Z.shape[1]), np.empty(steps)
    for step in range(steps):
        rows = rng.choice(len(Z), batch, replace=False)
        z = Z[rows] @ beta
        p = MSE.inverse_link(z) if canonical else np.clip(expit(z), 1e-12, 1 - 1e-12)  # or it would overflow
        by_row = (p - draw.t[rows]) * (1 if canonical else MSE.weight(p) * p * (1 - p))
        gradient = by_row @ Z[rows] / batch
        beta, norms[step] = beta - rate * gradient, np.linalg.norm(gradient)
    return norms


def gradients() -> Figure:
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for name, canonical in (("canonical link", True), ("sigmoid", False)):
        norms = gradient_norms(canonical)
        print(f"Largest gradient norm with the {name}: {norms.max():.2g}")
        ax.semilogy(norms, label=name)
    ax.set(xlabel="SGD step", ylabel="Gradient norm", title="The mse loss under two links")
    ax.legend(frameon=False)
    return figure


def main() -> None:
    out = make_parser(__doc__).parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    for draw in (links, divergences, gradients):
        draw().savefig(out / f"{draw.__name__}.png", dpi=110)


if __name__ == "__main__":
    main()
