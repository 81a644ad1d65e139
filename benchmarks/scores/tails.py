"""Draw the picture of the tails: the same XGBoost settings, under log-loss and under the tailored objective."""

from __future__ import annotations

import numpy as np
import xgboost
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.special import expit

import gbm_tailored as gt
from benchmarks.helpers.runner import make_parser

ROWS = 5000
ROUNDS = 100


def held_out_scores() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Train on half of a simulated table. Return the true and the fitted scores of the other half's treated rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2 * ROWS, 5))
    true = expit(X[:, 0] - 0.5 * X[:, 1] - 2)
    t = rng.binomial(1, true)
    train = xgboost.DMatrix(X[:ROWS], t[:ROWS])
    shown = ROWS + np.flatnonzero(t[ROWS:])

    native = xgboost.train({"objective": "binary:logistic"}, train, ROUNDS)
    objective = gt.XGBoostObjective(base_rate=t[:ROWS].mean())
    tailored = xgboost.train({}, train, ROUNDS, obj=objective)
    fitted = {
        "Log-loss": native.inplace_predict(X[shown]),
        "Tailored objective": objective.predict(tailored, X[shown]),
    }
    return true[shown], fitted


def draw_panel(ax: Axes, name: str, true: np.ndarray, fitted: np.ndarray, colour: str) -> None:
    ax.loglog(true, fitted, ".", color=colour, markersize=4, alpha=0.6)
    ax.axline((0.1, 0.1), (1, 1), color="grey", linewidth=0.8)
    ax.set_xlabel("True score")
    ax.set_title(f"{name}: largest weight {1 / fitted.min():,.0f}", fontsize=11)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: np.format_float_positional(value, 6, trim="-")))


def main() -> None:
    out = make_parser(__doc__).parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    true, fitted = held_out_scores()

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, name, colour in zip(axes, fitted, ("#D55E00", "#0072B2"), strict=True):
        draw_panel(ax, name, true, fitted[name], colour)
    axes[0].set_ylabel("Fitted score")
    title = f"Held-out treated rows, with XGBoost's stock settings. The largest true weight is {1 / true.min():,.0f}."
    figure.suptitle(title, fontsize=11)
    figure.savefig(out / "tails.png", dpi=110)


if __name__ == "__main__":
    main()
