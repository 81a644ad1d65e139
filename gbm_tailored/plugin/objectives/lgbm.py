"""The objective for LightGBM, which is not imported until it is needed."""

from __future__ import annotations

import os
import re
import sys
from typing import Any, ClassVar

import numpy as np

from ..._core.inputs.arms import Arms
from ..._core.inputs.validation import check_finite
from ..._core.warnings import RawMarginWarning, SettingWarning, callers, warn
from ..guards.marks import UNKNOWN_START
from ..guards.provenance import FirstTrees, lost_start, other_loss
from ..guards.training import RANK_METRICS, Training
from ..pilot.margins import pilot_margins
from .base import Objective, require_model
from .datasets import dropped_margins
from .settings import Recipe, Tuning
from .tables import in_trained_order

#: A LightGBM model has no attributes of the user's own, but it saves its parameters. This one holds the pilot's mark,
#: since only a ranking objective reads it.
_MARK_PARAMETER = "objective_seed"
#: Smoothing makes each threshold dear to try, and below 8,000 rows that is most of the work. There a split tries one
#: random threshold in each column. Such trees fit less noise, so they get one more level and less smoothing.
_SMALL_TABLE_ROWS, _SMOOTHING_OF_EXTRA_TREES = 8000, 0.6
#: LightGBM adds a column's position to the seed, so the seeds of successive trees lie far apart.
_SEED_STRIDE = 1_000_003
_SEEDS = ("extra_seed", "seed", "random_seed", "random_state")
_BOOSTING = ("boosting", "boosting_type", "boost", "data_sample_strategy")
_LINEAR_LEAVES = (
    "linear_tree=True fits its leaves without the smoothing and the limit on a step that this objective needs, which "
    "about doubles the scores' error. For slopes, start from a pilot instead: LightGBMObjective(pilot=fit_pilot(X, t))."
)
_RANKS_WITHOUT_PILOT = (
    "Under init_model, LightGBM's own metrics see the trees without the pilot, so even a rank metric is wrong. "
    "Use objective.metric."
)


def _listed(tree: str, field: str) -> np.ndarray:
    """Return one line of a tree in LightGBM's text format."""
    return np.array(tree.partition(f"\n{field}=")[2].partition("\n")[0].split(), dtype=float)


def _mark_in(booster: Any) -> int | None:
    found = re.search(rf"^\[{_MARK_PARAMETER}: (\d+)\]", booster.model_to_string(num_iteration=1), re.MULTILINE)
    return int(found[1]) if found and int(found[1]) >= UNKNOWN_START else None


def _continued_model() -> Any:
    """Return the booster that the calling ``train`` or ``cv`` was given as ``init_model``, or None."""
    model = next((frame.f_locals.get("init_model") for module, frame in callers() if module == "lightgbm.engine"), None)
    return sys.modules["lightgbm"].Booster(model_file=model) if isinstance(model, (str, os.PathLike)) else model


class LightGBMObjective(Objective):
    """A scoring rule as a custom objective for LightGBM. `params` includes it as ``"objective"``.

    Without a pilot, LightGBM starts at a margin of 0. To start at the base rate, give the data set an ``init_score``
    of `start`, and call `add_start` after training.

    Parameters
    ----------
    rule : str or Rule
    pilot : fitted classifier, optional
        A first guess at the scores, such as that of `fit_pilot`, which the trees then refine. A rare arm needs one.
        Give each data set ``init_score=objective.margins(X)``.

    .. warning:: Take scores from `predict`. LightGBM's own ``predict`` and ``predict_proba`` return margins.

    Examples
    --------
    >>> import numpy as np, lightgbm, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.LightGBMObjective(rule="mse")
    >>> booster = lightgbm.train(objective.params(t), lightgbm.Dataset(X, t), objective.rounds(t))
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.02)
    True
    """

    _for_lightgbm, _dataset_class, _margins_keyword = True, "lightgbm.Dataset", "init_score"
    # LightGBM moves from its start at 1/2 only through splits, and an L1 or L2 penalty can forbid them all.
    # Smoothing shrinks a leaf towards its parent instead of towards 0.
    _tuned: ClassVar[dict[str, Tuning]] = {
        "mse": Tuning(0.45, l2_rows=15, least_leaf_rows=1, smoothing_rows=650),
        "log": Tuning(0.8, l2_rows=65, least_leaf_rows=1, smoothing_rows=1800, rate_decay=0.45),
    }

    def _plain_params(self, arms: Arms) -> dict[str, Any]:
        # Trees that have a start, from a pilot or in the classifier, keep the L2 penalty.
        params = super()._plain_params(arms) | {"reg_lambda": 0.0, "cat_l2": 0.0}
        if self.rule.name != "log" and arms.total / arms.unit < _SMALL_TABLE_ROWS:
            params["extra_trees"] = True
            params["max_depth"] += 1
            params["path_smooth"] *= _SMOOTHING_OF_EXTRA_TREES
        return params

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        # Where a parameter has aliases, these are the wrappers' names, so that the dict serves them too.
        return {
            "objective": self,
            "metric": "None",
            "max_depth": recipe.depth,
            "num_leaves": 32,
            "learning_rate": recipe.learning_rate,
            "feature_pre_filter": False,
            "verbose": -1,
        }

    def _penalties(self, recipe: Recipe) -> dict[str, Any]:
        return {
            "path_smooth": recipe.smoothing_rows,
            "min_split_gain": recipe.min_gain,
            "reg_alpha": recipe.l1,
            "reg_lambda": recipe.l2,
            "cat_l2": recipe.l2 / 2,
            "cat_smooth": 10 * recipe.row_hessian,  # It is added to a level's Hessian.
            "min_child_weight": recipe.min_hessian,
            # LightGBM estimates counts from Hessian shares, which vary widely here, so they are no guide. Smoothing
            # needs 2, and the distributed learner fails an internal check if a count of 0 is allowed.
            "min_child_samples": 2,
            "max_delta_step": recipe.max_step,
        }

    @staticmethod
    def add_start(booster: Any, start: float) -> None:
        """Add a constant ``init_score`` to the model's first tree, because LightGBM does not save it."""
        require_model(booster, "lightgbm", "Booster", "LGBMModel")
        booster = getattr(booster, "booster_", booster)
        start = float(check_finite(start, "start"))
        if start and _mark_in(booster) not in (None, UNKNOWN_START):
            raise ValueError("booster started from a pilot, which predict adds itself; do not call add_start")
        if "is_linear=1" in booster.model_to_string(num_iteration=1):
            raise ValueError("a start cannot be added to a model with linear_tree=True")
        for leaf in range(booster.dump_model(num_iteration=1)["tree_info"][0]["num_leaves"]):
            booster.set_leaf_output(0, leaf, booster.get_leaf_output(0, leaf) + start)

    def _write_mark(self, booster: Any, mark: int) -> None:
        booster.reset_parameter({_MARK_PARAMETER: mark})

    def _read_mark(self, booster: Any) -> int | None:
        return _mark_in(booster)

    def _begin_round(self, booster: Any, is_first: bool) -> None:
        """Give each extra tree a seed of its own.

        LightGBM restarts its random thresholds whenever a parameter is reset or training is continued. Under a schedule
        of learning rates, every tree would try the same ones.
        """
        params = booster.params
        if params.get("extra_trees") is not True or any(params.get(name) in ("dart", "goss") for name in _BOOSTING):
            return  # A reset would restart the draws of DART and GOSS in turn.
        rounds = booster.current_iteration() + 1 if is_first else 1
        last_seed = next((int(params[name]) for name in _SEEDS if params.get(name) is not None), 0)
        booster.reset_parameter({"extra_seed": (last_seed + rounds * _SEED_STRIDE) % 2**30})

    def _calling_booster(self) -> Any:
        for module, frame in callers():
            if module == "lightgbm.basic" and frame.f_code.co_name == "update":
                return frame.f_locals["self"]
        return None

    def _starts_of(self, dataset: Any, is_continued: bool) -> np.ndarray:
        """Return a data set's starting margins. Continued training replaces them, so a pilot's are made again."""
        dropped_margins.pop(dataset, None)
        if not is_continued:
            start = dataset.get_init_score()
            return np.empty(0) if start is None else np.ravel(start)
        if self.pilot is None:
            return np.empty(0)
        try:
            X = dataset.get_data()
        except sys.modules["lightgbm"].basic.LightGBMError:
            raise ValueError(
                "init_model replaces the pilot's init_score, so the objective must read the covariates again: continue "
                "with lightgbm.train, and make each data set as lightgbm.Dataset(X, t, free_raw_data=False)"
            ) from None
        return dropped_margins.setdefault(dataset, self.margins(X))

    def _training(self, booster: Any) -> Training:
        params, metrics = booster.params, []
        for alias in ("metric", "metrics", "metric_types"):
            given = params.get(alias) or []
            metrics += [name.strip() for name in (given.split(",") if isinstance(given, str) else given) if name]
        metrics, earlier, slips = metrics if booster.valid_sets else [], _continued_model(), list[Warning]()
        if any(str(params.get(alias)).lower() in ("true", "+") for alias in ("linear_tree", "linear_trees")):
            slips.append(SettingWarning(_LINEAR_LEAVES))
        if earlier is not None and self.pilot is not None and any(name.startswith(RANK_METRICS) for name in metrics):
            slips.append(RawMarginWarning(_RANKS_WITHOUT_PILOT))
        return Training(
            dataset=booster.train_set,
            starts=[self._starts_of(data, earlier is not None) for data in (booster.train_set, *booster.valid_sets)],
            metrics=metrics,
            weights_a_class=params.get("scale_pos_weight", 1) != 1 or bool(params.get("is_unbalance")),
            earlier=earlier,
            other_slips=slips,
        )

    def _check_provenance(self, booster: Any) -> None:
        text = booster.model_to_string(num_iteration=2)
        header, *trees = text.partition("end of trees")[0].split("\nTree=")
        built_in = re.search(r"^objective=(?!custom)(\w+)", header, re.MULTILINE)
        if built_in and not (self.rule.name == "log" and built_in[1] in ("binary", "cross_entropy")):
            raise ValueError(
                f"booster was trained on LightGBM's own {built_in[1]!r}, not the rule {self.rule.name!r}, so its "
                'margins give no scores here; train it with params["objective"] = objective, or use its own predict'
            )
        has_row_starts = _mark_in(booster) is not None
        if built_in or has_row_starts or len(trees) < 2 or any("\nnum_leaves=1\n" in tree for tree in trees):
            return
        first = FirstTrees(
            _listed(trees[0], "leaf_value"), _listed(trees[0], "leaf_weight"), _listed(trees[1], "leaf_weight").sum()
        )
        if loss := other_loss(first, self.rule, 0.0):
            raise ValueError(
                f"booster was trained on {loss}, not the rule {self.rule.name!r}; predict with that objective"
            )
        if (start := lost_start(first, _listed(trees[0], "leaf_count"), self.rule)) is not None:
            message = (
                f"booster was trained from an init_score of {start:.4g}, which LightGBM does not keep, so these scores "
                "are wrong. Call objective.add_start(booster, start) once after training."
            )
            warn([RawMarginWarning(message)])

    def _native_boosters(self, model: Any) -> tuple[list[Any], dict[str, Any]]:
        model = model.get("cvbooster", model) if isinstance(model, dict) else model  # From lightgbm.cv.
        require_model(model, "lightgbm", "Booster", "CVBooster", "LGBMModel")
        if type(model).__name__ == "CVBooster":  # Its folds' scores are averaged.
            boosters, defaults = model.boosters, {"num_iteration": model.best_iteration}
        elif hasattr(model, "get_params"):
            boosters, defaults = [model.booster_], {}
            if isinstance(model.objective, Objective):
                self._check_same_rule(model.objective.rule)
        else:
            boosters, defaults = [model], {}
        self._check_provenance(boosters[0])
        return boosters, defaults

    def _margins(self, boosters: list[Any], X: Any, predict_args: dict[str, Any]) -> list[np.ndarray]:
        if hasattr(X, "get_label"):
            raise ValueError(
                "X is a lightgbm.Dataset, from which LightGBM cannot predict; pass the covariates themselves"
            )
        start = 0.0 if self.pilot is None else pilot_margins(self.pilot, self.rule, X)
        names = boosters[0].feature_name()
        unnamed = names == [f"Column_{j}" for j in range(len(names))]
        X = in_trained_order(X, None if unnamed else names, lambda name: str(name).replace(" ", "_"))
        return [start + booster.predict(X, **predict_args | {"raw_score": True}) for booster in boosters]
