"""The XGBoost classifier, and what it must know of XGBoost's parameters and models."""

from __future__ import annotations

import json
import re
from collections.abc import Container
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.roles import covariate_position
from ..._core.inputs.validation import check_count
from ..._core.interrupts import insistent_interrupts
from ..._core.rows.records import Design
from ..._core.types import Matrix, TableLike
from ..._core.warnings import DataWarning, warn
from ...plugin.objectives import XGBoostObjective
from ...plugin.pilot.model import read_signs
from ...plugin.rules import Rule, get_rule
from .boosted import BoostedClassifier
from .evaluation import EvalSet, EvalWeights, History, Monitor, as_pairs, read_eval_set, read_metrics
from .settings import Params, Vocabulary, warn_of_unknown
from .training import Booster, TreeJob, thread_count

if TYPE_CHECKING:
    import onnx
    import xgboost

_VOCABULARY = Vocabulary(
    main_names={
        "eta": "learning_rate",
        "lambda": "reg_lambda",
        "alpha": "reg_alpha",
        "min_split_loss": "gamma",
        "random_state": "seed",
        "n_jobs": "nthread",
    },
    idle={
        "eval_metric": "XGBoost itself sees no validation set; use eval_metric=",
        "boost_from_average": "the start is set by fit_intercept",
        "enable_categorical": "columns of text, or with a categorical dtype, are always categories",
        "missing": "mark missing values in X as NaN",
    },
)
_TREE_DEFAULTS = ("max_depth", "reg_alpha", "reg_lambda", "gamma", "min_child_weight", "max_delta_step", "max_bin")
#: These work, or are ours, though a booster's configuration may not list them.
_UNLISTED = ("verbosity", "use_rmm", "use_cuda_async_pool", "validate_parameters", "max_bin")
#: The field of a saved model that holds DART's weight for each tree.
_TREE_WEIGHTS = "weight_drop"
#: The key under which a pickle says whether its booster had such weights.
_HAD_TREE_WEIGHTS = "_had_tree_weights"


def feature_types(width: int, categorical: Container[int]) -> list[str]:
    """Return XGBoost's code for each column: "c" for categories, and "q" for quantities."""
    return ["c" if column in categorical else "q" for column in range(width)]


def _layout(schema: Schema, width: int, threads: int | None) -> dict[str, Any]:
    """Return the keywords with which a DMatrix reads encoded rows."""
    types = feature_types(width, schema.categories)
    return {"feature_types": types, "enable_categorical": True, "nthread": threads}


def xgboost_margins(
    booster: Booster, values: Matrix, schema: Schema, threads: int, base_margin: np.ndarray | None = None
) -> np.ndarray:
    """Return a booster's raw margins for encoded rows."""
    import xgboost

    layout = _layout(schema, values.shape[1], threads)
    matrix = xgboost.DMatrix(schema.for_float32(values), base_margin=base_margin, **layout)
    return booster.predict(matrix, output_margin=True)


def _is_linear(booster: Booster) -> bool:
    return '"gblinear"' in booster.save_config()


def _has_tree_weights(booster: Booster) -> bool:
    return f'"{_TREE_WEIGHTS}"'.encode() in booster.save_raw("json")


def _drops_trees(params: Params) -> bool:
    """Say whether the parameters ask for DART's dropout."""
    return any(str(params.get(name)).lower() not in ("none", "0", "0.0", "false") for name in ("rate_drop", "one_drop"))


def _check_tree_weights_were_read(booster: Booster) -> None:
    """Refuse a booster that was saved with DART's weights, and was read without them."""
    if not _has_tree_weights(booster):
        import xgboost

        raise ValueError(
            f"this DART model was saved by a later XGBoost, whose tree weights XGBoost {xgboost.__version__} would "
            "drop, so that its scores would be wrong; open it with XGBoost 3.4 or later, or fit it again here"
        )


def xgboost_gains(booster: Booster) -> np.ndarray:
    """Return each column's total gain, or the size of its coefficient in a linear booster."""
    importance = "weight" if _is_linear(booster) else "total_gain"
    gains = booster.get_score(importance_type=importance)
    return np.abs([gains.get(f"f{column}", 0.0) for column in range(booster.num_features())])


def ends_flat(booster: Booster) -> bool:
    """Say whether the last round's trees have no split."""
    if _is_linear(booster):
        return False
    last_round = booster[booster.num_boosted_rounds() - 1 :]
    return all(tree.count("leaf=") == 1 for tree in last_round.get_dump())


def _constraints_by_position(params: Params, schema: Schema) -> Params:
    """Return the parameters with columns given by position, since the booster sees no names."""
    params = dict(params)
    monotone = params.get("monotone_constraints")
    if isinstance(monotone, (dict, list, np.ndarray)):
        signs = read_signs(monotone, schema)  # type: ignore[arg-type]
        params["monotone_constraints"] = tuple(signs.get(column, 0) for column in range(schema.width))

    def position(name: str | int) -> int:
        if isinstance(name, str):
            return covariate_position(schema, name, "interaction_constraints")
        return int(name)

    groups = params.get("interaction_constraints")
    if isinstance(groups, (list, tuple)):
        params["interaction_constraints"] = json.dumps([list(map(position, group)) for group in groups])
    return params


class _XGBoostTrainer:
    """A `Trainer` for XGBoost. It does without ``xgboost.train``, which would drop the margins that it has cached."""

    def __init__(self, job: TreeJob, rows: Design, validation_sets: dict[str, Design]) -> None:
        import xgboost

        self.job = job
        self.rounds_done = 0
        self.layout = _layout(rows.X.schema, rows.X.shape[1], job.params.get("nthread"))
        self.training = self._with_starts(self._training_matrix(rows), rows.X)
        self.validation = []
        for held_out in validation_sets.values():
            values = held_out.X.schema.for_float32(held_out.X.values)
            self.validation.append(self._with_starts(xgboost.DMatrix(values, **self.layout), held_out.X))
        self.booster = xgboost.Booster(job.params, [self.training, *self.validation])

    def _training_matrix(self, rows: Design) -> xgboost.DMatrix:
        """Bin the rows if the tree method allows it. The folds of one table share its bins."""
        import xgboost

        params = self.job.params
        values = rows.X.schema.for_float32(rows.X.values)
        weight = None if (rows.w == 1).all() else rows.w
        uses_bins = params.get("tree_method", "hist") in ("hist", "auto") and params.get("booster") != "gblinear"
        if not uses_bins:
            return xgboost.DMatrix(values, rows.t, weight=weight, **self.layout)

        layout = self.layout | {"max_bin": params["max_bin"]}
        whole = rows.X.parent
        bins = None
        if whole is not None:
            key = ("xgb", params["max_bin"])
            bins = whole.shared(key, lambda: xgboost.QuantileDMatrix(whole.schema.for_float32(whole.values), **layout))
        return xgboost.QuantileDMatrix(values, rows.t, weight=weight, ref=bins, **layout)

    def _with_starts(self, matrix: xgboost.DMatrix, data: Covariates) -> xgboost.DMatrix:
        """A constant start is among the parameters, but a pilot's margins belong to the matrix."""
        if self.job.objective.pilot is not None:
            matrix.set_base_margin(self.job.starts(data.values))
        return matrix

    @property
    def can_go_back(self) -> bool:
        return not _is_linear(self.booster) and not _drops_trees(self.job.params)

    def add_round(self) -> bool:
        self.booster.update(self.training, self.rounds_done, self.job.objective)
        self.rounds_done += 1
        if self.rounds_done == 1:
            self._warn_of_unused()
        return self.job.until_flat and ends_flat(self.booster)

    def training_margins(self) -> np.ndarray:
        return self.booster.predict(self.training, output_margin=True)

    def validation_margins(self) -> list[np.ndarray]:
        return [self.booster.predict(matrix, output_margin=True) for matrix in self.validation]

    def report(self, monitor: Monitor, is_last: bool) -> None:
        """XGBoost's `fit` takes no callbacks."""

    def model(self, rounds: int | None) -> tuple[Booster, np.ndarray]:
        booster = self.booster if rounds is None else self.booster[:rounds]
        margins = booster.predict(self.training, output_margin=True).astype(float)
        return booster.copy(), margins

    def _warn_of_unused(self) -> None:
        """A trained booster's configuration lists every parameter that its mode has."""
        config = self.booster.save_config()
        known = {*re.findall(r'"(\w+)":\s*"', config), *_UNLISTED}
        for name in sorted(self.job.params.keys() - known):
            mode = json.loads(config)["learner"]["learner_train_param"]["booster"]
            warn_of_unknown(name, sorted(known), f"XGBoost's {mode} booster")


class TailoredXGBClassifier(BoostedClassifier):
    """XGBoost's trees on a scoring rule, with default settings scaled to its Hessian and to the data.

    Parameters
    ----------
    rule : str or Rule
    n_estimators : int
        The number of rounds, or with early stopping or a pilot the most.
    learning_rate, max_depth : optional
        By default they come from the objective's ``params``. A depth of 0 or -1 is no limit.
    subsample, colsample_bytree : float, optional
        The shares of the rows and of the columns that each tree sees. By default it sees all.
    min_child_weight, reg_lambda, reg_alpha : float, optional
        Penalties as the stock wrappers take them, in the units of log-loss. They are converted to the rule's at the
        base rate. By default they are sized to the data.
    early_stopping_rounds : int, optional
        Stop when the metric on `fit`'s ``eval_set`` has not improved for so many rounds, and keep the best round.
    eval_metric : str, callable or list, optional
        By default the rule's own loss. Otherwise "logloss", "brier", "error", "auc" or "aucpr", or a function of the
        0/1 labels and the scores that returns a loss.
    n_jobs : int, optional
        Threads. By default one on small tables, and all on large ones.
    random_state : int, optional
        Matters only with sampling parameters such as `subsample`, and for the bins of very large tables.
    booster_params : dict, optional
        Any other parameter of the booster, under any of its spellings. It reaches the booster as it is, so a penalty
        here is in the rule's own units. It overrides all else. One that would have no effect gives a `SettingWarning`.
    fit_intercept : bool
        Start at the base rate, and after training shift the margins so that the scores average to it.
    scale_penalties : bool
        False leaves the booster's stock penalties, which are meant for log-loss.
    regression_start : "auto" or bool
        Start each row from the pilot of `fit_pilot`, and grow trees only while they find more. The scores are better,
        above all with a rare arm, but `booster_` then holds just the trees' part of the margins. "auto" is on within
        `cross_fit_propensity` and `estimate_effect`. In `fit` it is off, and warns where the pilot is needed.
    decision_scale : "margin" or "logit"
        What `decision_function` returns. ``CalibratedClassifierCV`` needs "logit".

    Attributes
    ----------
    booster_ : Booster
        The native model, whose raw margins include `start_`. After early stopping it ends at the best round.
    start_ : float
    regression_ : the pilot's regression, or None
    evals_result_ : dict
        For each validation set and each metric, the value of the model that stopping at each round would give.
    best_iteration_, best_score_
        The round that early stopping kept and its score, counted and laid out as by the library's stock wrapper.
    rule_, classes_, n_features_in_, feature_names_in_, feature_importances_

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> truth = 1 / (1 + np.exp(-X[:, 0]))
    >>> model = gt.TailoredXGBClassifier(subsample=0.8, min_child_weight=5).fit(X, rng.binomial(1, truth))
    >>> bool(np.abs(model.predict_proba(X)[:, 1] - truth).mean() < 0.08)
    True
    """

    _objective_type = XGBoostObjective
    _trainer_type = _XGBoostTrainer
    _library = "xgboost"

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        eval_set: EvalSet | None = None,
        sample_weight_eval_set: EvalWeights | None = None,
        verbose: bool | int = False,
    ) -> TailoredXGBClassifier:
        """Fit the model, and return it.

        Parameters
        ----------
        X : table of shape (n, columns)
            It may have categories and missing values.
        y : array of shape (n,)
            Any two labels. The greater is the positive class.
        sample_weight : array of shape (n,), optional
        eval_set : list of (X, y), optional
            Rows to score after each round, as "validation_0" and so on in `evals_result_`. Early stopping follows the
            last metric on the last of them, and counts `best_iteration_` from 0.
        sample_weight_eval_set : list of arrays, optional
            The weights of each pair in `eval_set`.
        verbose : bool or int
            Print the scores in every round, or in every so many.
        """
        with insistent_interrupts():
            design, classes = self._read_training_rows(X, y, sample_weight)
            schema = design.X.schema
            sets = read_eval_set(as_pairs(eval_set), sample_weight_eval_set, "sample_weight_eval_set", schema, classes)
            monitor = self._monitor(sets, verbose) if sets else None
            self._fit_watched(design, classes, monitor, _XGBoostTrainer)
        if schema.offsets:
            shifts = ", ".join(f"{offset!r} from {schema.describe(column)}" for column, offset in schema.offsets)
            message = f"To suit XGBoost's float32, this model subtracts {shifts}. Do the same before using booster_."
            warn([DataWarning(message)])
        return self

    def _monitor(self, sets: list[Design], verbose: bool | int) -> Monitor:
        rule = get_rule(self.rule)
        names = [f"validation_{position}" for position in range(len(sets))]
        metrics = read_metrics(self.eval_metric, rule)
        return Monitor(
            rule=rule,
            sets=dict(zip(names, sets, strict=True)),
            metrics=metrics,
            deciding=[(names[-1], len(metrics) - 1)],
            patience=self._patience(),
            print_every=check_count(int(verbose or 0), "verbose", minimum=0),
        )

    def _remember_best(self, monitor: Monitor) -> None:
        if monitor.best_round is not None:
            name, metric = monitor.deciding[0]
            self.best_iteration_ = monitor.best_round
            self.best_score_ = monitor.scores[monitor.best_round][name][metric].value

    @property
    def best_iteration(self) -> int:
        """`best_iteration_`, under the stock wrapper's name."""
        return self.best_iteration_

    @property
    def best_score(self) -> float:
        """`best_score_`, under the stock wrapper's name."""
        return self.best_score_

    def evals_result(self) -> History:
        """Return `evals_result_`, as the stock wrapper does."""
        return self.evals_result_

    def _vocabulary(self) -> Vocabulary:
        return _VOCABULARY

    def _merge(self, defaults: Params, given: Params, depth_is_given: bool, schema: Schema) -> Params:
        defaults = _VOCABULARY.in_main_names(defaults)
        if given.get("booster") == "gblinear":  # Its penalties have the trees' names, but other units.
            defaults = {name: value for name, value in defaults.items() if name not in _TREE_DEFAULTS}
        elif given.get("max_leaves") and not depth_is_given:
            defaults["max_depth"] = 0  # Our shallow default would cap the leaves.
        defaults["validate_parameters"] = False  # The trainer gives a clearer warning.
        return _constraints_by_position(defaults | given, schema)

    def _set_start(self, rule: Rule, start: float) -> None:
        self.booster_.set_param("base_score", start)
        XGBoostObjective(rule).stamp(self.booster_)

    def _booster_margins(self, data: Covariates) -> np.ndarray:
        threads = thread_count(self.n_jobs, data.values.size)
        return xgboost_margins(self.booster_, data.values, data.schema, threads)

    def _gains(self) -> np.ndarray:
        return xgboost_gains(self.booster_)

    def _export(self) -> onnx.ModelProto:
        from ...plugin.export.model import export_boosted_classifier
        from ...plugin.export.xgb import XGBoostTrees

        missing = 0.0 if self.schema_.sparse else np.nan  # XGBoost reads an absent cell as missing.
        trees = XGBoostTrees(self.booster_, {"missing": missing})
        return export_boosted_classifier(
            self.rule_, self.schema_, trees, self.start_, self.regression_, subtracts_offsets=True
        )

    def _booster_text(self) -> str:
        return bytes(self.booster_.save_raw("json")).decode()

    def _restore(self, text: str, start: float) -> None:
        import xgboost

        booster = xgboost.Booster(model_file=bytearray(text.encode()))
        if f'"{_TREE_WEIGHTS}"' in text:
            _check_tree_weights_were_read(booster)
        booster.set_param("base_score", start)  # XGBoost before 3.1 silently ignores the one that later versions write.
        self.booster_ = booster

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "booster_" in state and isinstance(self.booster_params, dict) and _drops_trees(self.booster_params):
            state[_HAD_TREE_WEIGHTS] = _has_tree_weights(self.booster_)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        params = state.get("booster_params")
        # Pickles of the first releases do not say, so their parameters must.
        asked_for_dart = isinstance(params, dict) and params.get("booster") == "dart" and _drops_trees(params)
        if state.pop(_HAD_TREE_WEIGHTS, asked_for_dart) and "booster_" in state:
            _check_tree_weights_were_read(state["booster_"])
        super().__setstate__(state)
